"""Tools, tool calls and their results, from each API's form to the one that chat templates read."""

from collections.abc import Mapping
from typing import Any

from flora_hf.app.files.cells import structured
from flora_hf.app.tasks.chat.parts import as_json, brief, kind_of, payload_of, read_text

_ARGUMENTS = ("arguments", "parameters", "input", "args")  # OpenAI's, Llama's, Anthropic's and Gemini's
_SCHEMAS = ("input_schema", "inputSchema", "parametersJsonSchema", "parameters_json_schema")
_GEMINI_TYPES = ("OBJECT", "ARRAY", "STRING", "NUMBER", "INTEGER", "BOOLEAN", "NULL")


def read_tools(value: Any) -> list[dict[str, Any]] | None:
    """Return the tools that a conversation may call, in OpenAI's form, or None if there are none."""
    tools = _parsed(value, "the tools") if value else None
    tools = [tools] if isinstance(tools, Mapping) else tools or []
    if not isinstance(tools, list) or not all(isinstance(tool, Mapping) for tool in tools):
        raise ValueError(f"the tools must be a list of objects, not {brief(value)}.")
    found = []
    for tool in tools:
        if declared := tool.get("functionDeclarations") or tool.get("function_declarations"):  # Gemini's
            found += read_tools(_with_json_types(declared)) or []
        elif "function" in tool:
            found.append(tool)
        else:
            function = {"parameters" if key in _SCHEMAS else key: field for key, field in tool.items()}
            found.append({"type": "function", "function": function})
    return found or None


def read_calls(value: Any) -> list[dict[str, Any]]:
    """Read one tool call or a list of them, which may be a string of JSON."""
    calls = _parsed(value or [], "a tool call") or []
    if isinstance(calls, list):  # a part's call may be JSON of its own, or several calls
        return [
            found
            for call in calls
            for found in (read_calls(call) if isinstance(call, str | list) else [_read_call(call)])
        ]
    return [_read_call(calls)]


def read_result(part: Mapping[str, Any]) -> dict[str, Any]:
    """Return the tool turn for a typed part that holds the result of a call."""
    result = payload_of(part)
    if "value" in part:
        result = {**part, "content": result}
    if not isinstance(result, Mapping):
        raise ValueError(f"a tool's result must be an object, not {brief(result)}.")
    content = result.get("content", result.get("response", result.get("output")))
    call_id = result.get("tool_use_id") or result.get("call_id") or result.get("id")
    names = {key: str(value) for key, value in (("name", result.get("name")), ("tool_call_id", call_id)) if value}
    return {"role": "tool", "content": result_text(content), **names}


def result_text(content: Any) -> str:
    """Return what a tool gave back as text. Anything but text and typed parts is data, and becomes JSON."""
    if isinstance(content, list) and not all(kind_of(part) and "type" in part for part in content):
        return as_json(content)
    return read_text(content)


def pair_calls_with_results(turns: list[dict[str, Any]]) -> None:
    """Add the ids and names that some templates need and ShareGPT leaves out. Mistral's need ids of nine characters."""
    waiting: list[dict[str, Any]] = []
    count = 0
    for turn in turns:
        if turn["role"] == "tool" and waiting:
            names = [call["function"]["name"] for call in waiting]
            is_named = "tool_call_id" not in turn and turn.get("name") in names
            call = waiting.pop(names.index(turn["name"]) if is_named else 0)
            if turn.setdefault("tool_call_id", call["id"]) == call["id"]:
                turn.setdefault("name", call["function"]["name"])
        elif turn["role"] == "assistant":
            waiting = list(turn.get("tool_calls", []))
            for call in waiting:
                count += 1
                call["id"] = call["id"] or f"call{count:05}"


def _read_call(call: Any) -> dict[str, Any]:
    function = (call.get("function") or call) if isinstance(call, Mapping) else None
    if not isinstance(function, Mapping) or not isinstance(function.get("name"), str):
        raise ValueError(f"a tool call needs a name and arguments, but is {brief(call)}.")
    # OpenAI stores the arguments as a string of JSON, which a template would quote a second time.
    arguments = _parsed(next(filter(None, map(function.get, _ARGUMENTS)), {}), "a tool call's arguments")
    described = {"name": function["name"], "arguments": arguments}
    return {"id": call.get("call_id") or call.get("id"), "type": "function", "function": described}


def _with_json_types(schema: Any) -> Any:
    """Gemini writes a schema's types in capitals, where JSON Schema, and so every template, has lower case."""
    if isinstance(schema, list):
        return list(map(_with_json_types, schema))
    if not isinstance(schema, Mapping):
        return schema
    return {
        key: value.lower() if key == "type" and value in _GEMINI_TYPES else _with_json_types(value)
        for key, value in schema.items()
    }


def _parsed(value: Any, what: str) -> Any:
    if isinstance(value, str) and isinstance(parsed := structured(value, what), str):
        raise ValueError(f"could not read {what} as JSON: {brief(value)}.")
    return parsed if isinstance(value, str) else value
