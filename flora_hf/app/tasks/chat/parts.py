"""A turn's content: text, data, or the typed parts into which OpenAI, Anthropic, Mistral and Gemini divide it."""

import json
import re
from collections.abc import Mapping
from typing import Any, Literal

from flora_hf.app.tasks.chat.image_marks import mark_of, source_of

Kind = Literal["text", "reasoning", "call", "result", "image", "unsupported"]

_TYPES: dict[str, Kind] = {
    **dict.fromkeys(("text", "input_text", "output_text"), "text"),
    **dict.fromkeys(("thinking", "redacted_thinking", "reasoning", "reasoning_text", "summary_text"), "reasoning"),
    **dict.fromkeys(("tool_use", "tool_call", "function_call"), "call"),
    **dict.fromkeys(("tool_result", "function_call_output"), "result"),
    **dict.fromkeys(("image", "image_url", "input_image"), "image"),
}
_UNSUPPORTED_TYPE = re.compile(
    r"(input_|output_)?(image|audio|video|file|document)(_url|_file)?|refusal|\w*tool[_-](use|call|result)"
)
# The parts of Gemini and Bedrock have no `type`. One of these keys says what they hold, in camel case or in snake case.
_UNTYPED_KEYS: dict[str, Kind] = {
    "functioncall": "call",
    "functionresponse": "result",
    **dict.fromkeys(("inlinedata", "filedata", "executablecode", "tooluse", "toolresult"), "unsupported"),
}
# What the APIs put beside a part's text. An object with other keys may be the user's own data.
_TEXT_KEYS = {"type", "thought", "thoughtsignature", "annotations", "citations", "cachecontrol", "logprobs"}
_TEXTS = ("text", "value", "content")  # where a part keeps its text. LlamaFactory and Axolotl use the second
# In order of preference: OpenAI gives a summary beside the reasoning itself, or in its place.
_REASONING_KEYS = ("thinking", "reasoning", *_TEXTS, "summary")


def kind_of(part: Any) -> Kind | None:
    """Return what a typed part holds, or None if `part` is not one."""
    if not isinstance(part, Mapping):
        return None
    if part.get("thought") is True and "text" in part:
        return "reasoning"
    if (name := part.get("type")) is None:
        if _is_geminis_image(part):
            return "image"
        kinds = (_UNTYPED_KEYS[key] for key in _fields(part) if key in _UNTYPED_KEYS)
        return next(kinds, "text" if _is_bare_text(part) else None)
    kind = _TYPES.get(str(name), "unsupported" if _UNSUPPORTED_TYPE.fullmatch(str(name)) else None)
    return "unsupported" if kind == "text" and not any(key in part for key in _TEXTS) else kind


def holds_parts(value: Any) -> bool:
    """Tell whether a column's value is a list of typed parts beyond doubt, and so is not data."""

    def is_typed(part: Any) -> bool:
        kind = kind_of(part)
        return kind in ("reasoning", "call") or (kind == "text" and "type" in part and _is_bare_text(part))

    return isinstance(value, list) and bool(value) and all(map(is_typed, value))


def read_text(value: Any) -> str:
    """Return a value as text. Typed parts are joined, a list of passages gets a line for each, and data is JSON."""
    if isinstance(value, list) and any(map(kind_of, value)):
        return "".join(map(_text_of_part, value))
    if isinstance(value, list) and all(isinstance(item, str | Mapping) for item in value):
        return "\n".join(map(read_text, value))
    if isinstance(value, list | Mapping | bool | bytes):
        return as_json(value)
    return "" if value is None else str(value)


def reasoning_text(value: Any) -> str:
    """Return the text of a reasoning field, a reasoning part or a list of them. Encrypted reasoning has none."""
    if isinstance(value, Mapping):
        return reasoning_text(next((value[key] for key in _REASONING_KEYS if value.get(key)), None))
    if isinstance(value, list):
        # Plain text parts are pieces of one text, as Mistral streams them. Other items are steps or paragraphs.
        are_pieces = all(isinstance(item, Mapping) and item.get("type", "text") == "text" for item in value)
        return ("" if are_pieces else "\n").join(filter(None, map(reasoning_text, value)))
    return "" if value is None or isinstance(value, bool) else str(value)


def payload_of(part: Mapping[str, Any]) -> Any:
    """Return the object that describes a tool call or its result. Gemini and LlamaFactory nest it in the part."""
    return next((value for key, value in _fields(part).items() if key in (*_UNTYPED_KEYS, "value")), part)


def as_json(value: Any) -> str:
    def as_string(item: Any) -> str:
        if isinstance(item, bytes):
            raise ValueError(f"expected text, but found {brief(item)}. Only text can be learned.")
        return str(item)

    return json.dumps(value, ensure_ascii=False, default=as_string)


def brief(value: Any) -> str:
    """Return the `repr` of a value, shortened for an error message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _text_of_part(part: Any) -> str:
    if isinstance(part, str):
        return part
    if (kind := kind_of(part)) == "image":
        return mark_of(source_of(part))
    if kind != "text":
        name = part.get("type") if isinstance(part, Mapping) else None
        if _TYPES.get(str(name)) == "text":
            raise ValueError(f"a turn has the part {brief(part)}, whose text should be under `text` or `value`.")
        raise ValueError(f"a turn has a part that is not text: {brief(name or part)}. A row may have text and images.")
    return read_text(next((part[key] for key in _TEXTS if part.get(key) is not None), None))


def _is_geminis_image(part: Mapping[str, Any]) -> bool:
    media = (value for key, value in _fields(part).items() if key in ("inlinedata", "filedata"))
    return any(isinstance(one, Mapping) and str(_fields(one).get("mimetype")).startswith("image/") for one in media)


def _is_bare_text(part: Mapping[str, Any]) -> bool:
    texts = _TEXTS if part.get("type") is not None else _TEXTS[:1]
    return any(key in part and _fields(part).keys() <= {key, *_TEXT_KEYS} for key in texts)


def _fields(part: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields that have a value, by their names in lower case without underscores."""
    return {str(key).lower().replace("_", ""): value for key, value in part.items() if value is not None}
