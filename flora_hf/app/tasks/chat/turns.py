"""One turn of a conversation, from the many ways to write it to the one that chat templates read."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from flora_hf.app.files.cells import structured
from flora_hf.app.files.columns import normalize
from flora_hf.app.tasks.chat.parts import is_reasoning, reasoning_text
from flora_hf.messages import suggest

Turn = dict[str, Any]  # role and content; also tool_calls, reasoning_content, name, tool_call_id and weight

_CALL = "function_call"  # ShareGPT's role for an assistant that calls a tool
_ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human"), "user"),
    **dict.fromkeys(("assistant", "gpt", "model", "bot", "chatgpt"), "assistant"),
    **dict.fromkeys(("tool", "observation", "function", "ipython", "tool_response", "function_response"), "tool"),
    **dict.fromkeys((_CALL, "tool_call"), _CALL),
}
_TEXT_PARTS = ("text", "input_text", "output_text")


class Conversation(NamedTuple):
    turns: list[Turn]
    tools: list[dict[str, Any]] | None = None


def is_learned(turn: Turn) -> bool:
    has_something = bool(turn["content"].strip() or turn.get("tool_calls"))
    return turn["role"] == "assistant" and has_something and turn.get("weight") != 0


def read_turns(value: Any) -> list[Turn]:
    if not isinstance(value, list):
        raise ValueError(f"a conversation must be a list of turns, not {_brief(value)}.")
    turns, thoughts = [], []
    for item in value:
        if is_reasoning(item) and "role" not in item:  # OpenAI's Responses API puts it before the reply
            thoughts.append(item)
        else:
            turns.append(_read_turn(item, thoughts))
            thoughts = []
    _pair_calls_with_results(turns)
    return turns


def read_tools(value: Any) -> list[dict[str, Any]] | None:
    tools = _parsed(value, "the tools") if value else None
    tools = [tools] if isinstance(tools, Mapping) else tools or []
    if not isinstance(tools, list) or not all(isinstance(tool, Mapping) for tool in tools):
        raise ValueError(f"the tools must be a list of objects, not {_brief(value)}.")
    return [tool if "function" in tool else {"type": "function", "function": tool} for tool in tools] or None


def read_text(value: Any) -> str:
    """Return the text of a string, a number or a list of typed parts."""
    if isinstance(value, list):
        return "".join(map(_read_part, value))
    if isinstance(value, Mapping | bytes):
        raise ValueError(f"expected text, but found {_brief(value)}.")
    return "" if value is None else json.dumps(value) if isinstance(value, bool) else str(value)


def _read_part(part: Any) -> str:
    if isinstance(part, str):
        return part
    if not isinstance(part, Mapping) or part.get("type", "text") not in _TEXT_PARTS or "text" not in part:
        kind = part.get("type") if isinstance(part, Mapping) else None
        raise ValueError(f"a turn has a part that is not text: {_brief(kind or part)}. Only text can be learned.")
    return read_text(part["text"])


def _read_turn(item: Any, thoughts: list[Any]) -> Turn:
    if not isinstance(item, Mapping):
        raise ValueError(f"a turn must be an object with a role and content, not {_brief(item)}.")
    given = {name: value for name, value in item.items() if value is not None}  # Parquet fills in absent keys
    name = str(given.get("role", given.get("from", ""))).strip()
    if not name or not {"content", "value", "parts", "tool_calls", _CALL} & item.keys():
        raise ValueError(f"a turn needs `role` and `content`, or `from` and `value`, but has {_brief(list(item))}.")
    if (role := _ROLES.get(normalize(name))) is None:
        known = suggest(name, ("system", "user", "assistant", "tool"))
        raise ValueError(f"the role {_brief(name)} is unknown. {known}")
    content = given.get("content", given.get("value", given.get("parts")))
    calls = given.get("tool_calls") or given.get(_CALL)
    if role == "assistant" and isinstance(content, list):
        thoughts = [*thoughts, *filter(is_reasoning, content)]
        content = [part for part in content if not is_reasoning(part)]
    if role == _CALL:
        role, content, calls = "assistant", "", calls or content
    if role == "tool" and (isinstance(content, Mapping) or (isinstance(content, list) and not _is_parts(content))):
        content = json.dumps(content, ensure_ascii=False, default=str)
    turn: Turn = {"role": role, "content": read_text(content)}
    turn |= {key: str(given[key]) for key in ("name", "tool_call_id") if key in given}
    if role == "assistant":
        if calls := _parsed(calls or [], "a tool call"):
            turn["tool_calls"] = [_read_call(call) for call in (calls if isinstance(calls, list) else [calls])]
        sources = *(given.get(key) for key in ("reasoning_content", "thinking", "reasoning")), thoughts
        if reasoning := next(filter(None, map(reasoning_text, sources)), None):  # the others would repeat it
            turn["reasoning_content"] = reasoning
        if given.get("weight") in (0, "0"):
            turn["weight"] = 0
    return turn


def _is_parts(content: list[Any]) -> bool:
    return all(isinstance(part, Mapping) and part.get("type") in _TEXT_PARTS for part in content)


def _read_call(call: Any) -> dict[str, Any]:
    function = (call.get("function") or call) if isinstance(call, Mapping) else None
    if not isinstance(function, Mapping) or not isinstance(function.get("name"), str):
        raise ValueError(f"a tool call needs a name and arguments, but is {_brief(call)}.")
    # OpenAI stores the arguments as a string of JSON, which a template would quote a second time.
    arguments = _parsed(function.get("arguments") or function.get("parameters") or {}, "a tool call's arguments")
    return {"id": call.get("id"), "type": "function", "function": {"name": function["name"], "arguments": arguments}}


def _pair_calls_with_results(turns: list[Turn]) -> None:
    """Some templates need the ids and names that ShareGPT leaves out. Mistral's want nine letters or digits."""
    waiting: list[dict[str, Any]] = []
    count = 0
    for turn in turns:
        if turn["role"] == "tool" and waiting:
            call = waiting.pop(0)
            if turn.setdefault("tool_call_id", call["id"]) == call["id"]:
                turn.setdefault("name", call["function"]["name"])
        elif turn["role"] == "assistant":
            waiting = list(turn.get("tool_calls", []))
            for call in waiting:
                count += 1
                call["id"] = call["id"] or f"call{count:05}"


def _parsed(value: Any, what: str) -> Any:
    if isinstance(value, str) and isinstance(parsed := structured(value, what), str):
        raise ValueError(f"could not read {what} as JSON: {_brief(value)}.")
    return parsed if isinstance(value, str) else value


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
