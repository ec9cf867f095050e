"""The turns of a conversation, from the many ways to write them to the one that chat templates read."""

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any, NamedTuple

from flora_hf.app.files.columns import normalize
from flora_hf.app.tasks.chat.parts import as_json, brief, holds_parts, kind_of, payload_of, read_text, reasoning_text
from flora_hf.app.tasks.chat.tools import pair_calls_with_results, read_calls, read_result, result_text
from flora_hf.messages import suggest

Turn = dict[str, Any]  # role and content; also name, tool_call_id, tool_calls, reasoning_content and weight

REASONING_FIELDS = ("reasoning_content", "thinking", "reasoning")
# KTO's, LlamaFactory's, Axolotl's and ms-swift's ways to say whether a reply is to be learned.
FLAGS = ("label", "kto_tag", "train", "training", "loss")
_WEIGHTS = ("weight", "loss_weight")  # of a turn or a part, as OpenAI and LlamaFactory call it
# A table's cells are text, and a spreadsheet writes these words in its user's language.
_BOOLEANS = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True),
    **dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), False),
}
_SWITCHES = {**dict.fromkeys(("1", "1.0", "yes"), True), **dict.fromkeys(("0", "0.0", "no"), False)}
_CALL = "function_call"  # ShareGPT's role for an assistant that calls a tool
_ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human"), "user"),
    **dict.fromkeys(("assistant", "gpt", "model", "bot", "chatgpt", "ai", "chatbot"), "assistant"),
    **dict.fromkeys(("tool", "observation", "function", "ipython", "tool_response", "function_response"), "tool"),
    **dict.fromkeys((_CALL, "tool_call"), _CALL),
}
_CONTENTS = ("content", "value", "parts", "message", "text")


class Conversation(NamedTuple):
    turns: list[Turn]
    tools: list[dict[str, Any]] | None = None


def is_learned(turn: Turn) -> bool:
    has_something = bool(turn["content"].strip() or turn.get("tool_calls"))
    return turn["role"] == "assistant" and has_something and turn.get("weight") != 0


def read_flag(name: str, value: Any) -> bool | None:
    """Read one of the `FLAGS`, or return None if its value is no flag. A `label` of 0 or "no" is a class."""
    word = f"{value:g}" if isinstance(value, float) else str(value).strip().lower()
    return _BOOLEANS.get(word, None if name == "label" else _SWITCHES.get(word))


def holds_turns(value: Any) -> bool:
    """Tell whether a prompt or a response is a list of turns, and not a list of the user's own objects."""

    def is_turn(item: Any) -> bool:
        if not isinstance(item, Mapping):
            return False
        has_content = bool({"content", "value", "parts", "tool_calls"} & item.keys())
        has_role = normalize(str(item.get("role") or item.get("from"))) in _ROLES
        return item.keys() >= {"role", "content"} or (has_role and has_content)

    return isinstance(value, list) and bool(value) and all(map(is_turn, value))


def read_turns(value: Any) -> list[Turn]:
    """Read a list of turns in any of the known forms. The result is plain enough for every template."""
    if not isinstance(value, list):
        advice = " Use `flora-hf train text` for text that already has a chat template applied." * (type(value) is str)
        raise ValueError(f"a conversation must be a list of turns, not {brief(value)}.{advice}")
    items = list(_with_loose_parts_in_turns(value))
    has_parts = any(isinstance(item, Mapping) and holds_parts(_content_of(item)) for item in items)
    turns = [turn for item in items for turn in _read_turn(item, has_parts)]
    pair_calls_with_results(turns)
    return turns


def _with_loose_parts_in_turns(items: list[Any]) -> Iterator[Any]:
    """OpenAI's Responses API lists reasoning, calls and results between the turns. Move them into turns."""

    def loose_kind(item: Any) -> str | None:
        is_loose = isinstance(item, Mapping) and not (item.get("role") or item.get("from"))
        return kind if is_loose and (kind := kind_of(item)) in ("reasoning", "call", "result") else None

    thoughts: list[Any] = []
    for kind, run in groupby(items, loose_kind):
        if kind == "reasoning":
            thoughts = list(run)
            continue
        role = "assistant" if kind == "call" else "tool"
        for item in [{"role": role, "content": list(run)}] if kind else run:
            yield {**item, "reasoning": thoughts} if thoughts and isinstance(item, Mapping) else item
            thoughts = []


def _read_turn(item: Any, has_parts: bool) -> list[Turn]:
    """Return the turn, after a tool turn for each result in it. Anthropic and Gemini put results in a user's turn.

    `has_parts` says that the conversation is written in typed parts, so that a list of unknown types is no data either.
    """
    role = _role_of(item)
    given = {name: value for name, value in item.items() if value is not None}  # Parquet fills in absent keys
    content = _content_of(given)
    calls = given.get("tool_calls") or given.get(_CALL)
    if role == _CALL:
        role, content, calls = "assistant", "", calls or content
    parts = _parts_in(content, is_certain="parts" in given)
    if parts is None and role != "tool" and _are_unknown_parts(content, has_parts):
        raise ValueError(
            f"a turn has parts of the unknown type {brief(content[0]['type'])}. Give them the type `text`. If the list "
            "is data that the model should write, store it as a string of JSON."
        )
    results = [read_result(part) for part in parts or () if kind_of(part) == "result"]
    if parts is not None:
        moved = ("result", "reasoning", "call") if role == "assistant" else ("result",)
        content = [part for part in parts if kind_of(part) not in moved]
        if results and not content and role != "assistant":
            return results
    elif role == "assistant" and isinstance(content, list):
        content = as_json(content)
    turn: Turn = {"role": role, "content": result_text(content) if role == "tool" else read_text(content)}
    turn |= {key: str(given[key]) for key in ("name", "tool_call_id") if key in given}
    if role == "assistant":
        return [turn | _reply_fields(given, parts or [], calls), *results]
    return [*results, turn]


def _content_of(turn: Mapping[str, Any]) -> Any:
    return next((turn[key] for key in _CONTENTS if turn.get(key) is not None), None)


def _are_unknown_parts(content: Any, has_parts: bool) -> bool:
    """Entities such as {"type": "PERSON", "text": "Kim"} look alike, but a part has a lower-case type and one value."""
    if not (
        isinstance(content, list)
        and content
        and all(isinstance(part, Mapping) and part.get("type") for part in content)
    ):
        return False
    return has_parts or all(
        str(part["type"]).islower() and part.keys() <= {"type", str(part["type"]), "data", *_CONTENTS}
        for part in content
    )


def _parts_in(content: Any, is_certain: bool) -> list[Any] | None:
    """Return a turn's content as a list of parts, or None if it is text or data. Gemini's `parts` are never data."""
    if isinstance(content, Mapping) and (is_certain or (content.get("type") == "text" and len(content) == 2)):
        content = [content]
    if not isinstance(content, list):
        return None
    if is_certain:
        return [{"type": "text", **part} if type(part) is dict and not kind_of(part) else part for part in content]
    return content if not content or any(map(kind_of, content)) else None


def _role_of(item: Any) -> str:
    if not isinstance(item, Mapping):
        raise ValueError(f"a turn must be an object with a role and content, not {brief(item)}.")
    # LangChain calls the role `type`, and Gemini lets a user's turn go without one.
    name = str(item.get("role") or item.get("from") or item.get("type") or "user" * ("parts" in item)).strip()
    if not name or not {*_CONTENTS, "tool_calls", _CALL} & item.keys():
        raise ValueError(f"a turn needs `role` and `content`, or `from` and `value`, but has {brief(list(item))}.")
    if (role := _ROLES.get(normalize(name))) is None:
        known = suggest(name, ("system", "user", "assistant", "tool"))
        raise ValueError(f"the role {brief(name)} is unknown. {known}")
    return role


def _reply_fields(given: Mapping[str, Any], parts: list[Any], calls: Any) -> Turn:
    """Return those of `tool_calls`, `reasoning_content` and `weight` that an assistant's turn has."""
    fields: Turn = {}
    if calls := read_calls(calls or [payload_of(part) for part in parts if kind_of(part) == "call"]):
        fields["tool_calls"] = calls
    sources = *map(given.get, REASONING_FIELDS), [part for part in parts if kind_of(part) == "reasoning"]
    if reasoning := next(filter(None, map(reasoning_text, sources)), None):  # the others would repeat it
        fields["reasoning_content"] = reasoning
    details = given.get("train_detail")  # Axolotl's flags for ranges of characters
    excluded = {_is_excluded(piece) for piece in (details if isinstance(details, list) else parts)}
    if _is_excluded(given) or excluded == {True}:
        fields["weight"] = 0
    elif True in excluded:
        raise ValueError(
            "only a part of a reply is marked to be learned, but a reply is learned completely or not at all. "
            'Remove the marks from its parts, or give the turn "train": false.'
        )
    return fields


def _is_excluded(item: Any) -> bool:
    if not isinstance(item, Mapping):
        return False
    for name in _WEIGHTS:
        if item.get(name) is not None and read_flag(name, item[name]) is None:
            raise ValueError(
                f"a reply has the {name} {brief(item[name])}, but is learned fully or not at all. Use 1 or 0."
            )
    return any(read_flag(name, item.get(name)) is False for name in (*FLAGS, *_WEIGHTS))
