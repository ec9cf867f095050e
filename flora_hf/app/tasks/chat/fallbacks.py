"""Rewriting what a chat template would drop or refuse, such as tools or a system turn, into a form that it shows."""

import json
from typing import Any

from flora_hf.app.tasks.chat.template import QUESTION, REPLY, Template
from flora_hf.app.tasks.chat.tools import read_tools
from flora_hf.app.tasks.chat.turns import Conversation, Turn, read_turns

ARGUMENT = "ProbeArgument"
RESULT: Turn = {"role": "tool", "content": "ProbeResult"}
TOOLS = read_tools(
    {
        "name": "probe_tool",
        "description": "ProbeTool",
        "parameters": {"type": "object", "properties": {"text": {"type": "string", "description": "Any"}}},
    }
)


def tool_round(*arguments: str, text: str = "") -> list[Turn]:
    """Return a question, a turn with one tool call for each argument, their results and a reply."""
    calls = [{"name": "probe_tool", "arguments": {"text": argument}} for argument in arguments]
    calling = {"role": "assistant", "content": text, "tool_calls": calls}
    return read_turns([QUESTION, calling, *[RESULT] * len(calls), REPLY])


class Fallbacks:
    """Finds out what a template has no place for, and rewrites conversations to do without it."""

    def __init__(self, template: Template) -> None:
        def shows(turns: list[Turn], *texts: str) -> bool:
            rendered = template.probe(turns, TOOLS if self.shows_tools else None)
            return all(text in rendered for text in texts)

        self.shows_tools = "ProbeTool" in template.probe([QUESTION, REPLY], TOOLS)
        self.shows_system = "ProbeSystem" in template.probe([{"role": "system", "content": "ProbeSystem"}, QUESTION])
        exchange, texts = tool_round(ARGUMENT), (ARGUMENT, RESULT["content"])
        takes_objects = shows(exchange, *texts)
        self.quotes_arguments = not takes_objects and shows(_with_quoted_arguments(exchange), *texts)
        self.shows_calls = takes_objects or self.quotes_arguments
        self.shows_parallel_calls = shows(self.with_arguments(tool_round("ProbeFirst", ARGUMENT)), "ProbeFirst", *texts)
        self.takes_text_with_calls = shows(self.with_arguments(tool_round(ARGUMENT, text="ProbeText")), *texts)

    def with_arguments(self, turns: list[Turn]) -> list[Turn]:
        """Write the arguments of tool calls in the form that the template takes."""
        return _with_quoted_arguments(turns) if self.quotes_arguments else turns

    def apply(self, conversation: Conversation, notes: set[str]) -> Conversation:
        """Return the conversation as the template can show it, and say in `notes` what was changed."""
        turns, tools = conversation
        if tools and not self.shows_tools:
            notes.add("The chat template has no place for tools, so they are listed in the system turn, as JSON.")
            turns, tools = _with_tools_as_text(turns, tools), None
        if any(turn["role"] == "tool" or "tool_calls" in turn for turn in turns):
            turns = self._fit_calls(turns, notes)
        if not self.shows_system and any(turn["role"] == "system" for turn in turns):
            notes.add("The chat template has no place for a system turn, so its text opens the next user turn.")
            turns = _without_system(turns)
        return Conversation(turns, tools)

    def _fit_calls(self, turns: list[Turn], notes: set[str]) -> list[Turn]:
        if not self.shows_calls:
            notes.add(
                "The chat template has no place for tool calls, so they are written as JSON between <tool_call> tags, "
                "and their results as user turns between <tool_response> tags."
            )
            return _with_calls_as_text(turns)
        if not self.shows_parallel_calls and any(len(turn.get("tool_calls", ())) > 1 for turn in turns):
            notes.add("The chat template takes one tool call in a turn, so several calls are learned one at a time.")
            turns = _with_single_calls(turns)
        if not self.takes_text_with_calls and any("tool_calls" in turn and turn["content"] for turn in turns):
            notes.add("The chat template refuses text beside a tool call, so that text is not learned.")
            turns = [turn | {"content": ""} if "tool_calls" in turn else turn for turn in turns]
        return self.with_arguments(turns)


def _with_single_calls(turns: list[Turn]) -> list[Turn]:
    """Give each tool call a turn of its own, after the result of the call before it."""
    written: list[Turn] = []
    waiting: list[Turn] = []
    for turn in turns:
        if turn["role"] != "tool":
            written, waiting = written + waiting, []
        if len(calls := turn.get("tool_calls", [])) > 1:
            bare = {"role": "assistant", "content": ""} | ({"weight": 0} if turn.get("weight") == 0 else {})
            turn, waiting = turn | {"tool_calls": calls[:1]}, [bare | {"tool_calls": [call]} for call in calls[1:]]
        written.append(turn)
        if turn["role"] == "tool" and waiting:
            written.append(waiting.pop(0))
    return written + waiting


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)


def _joined(*texts: str, gap: str = "\n\n") -> str:
    return gap.join(text for text in texts if text)


def _with_tools_as_text(turns: list[Turn], tools: list[Any]) -> list[Turn]:
    listed = "You can call these tools:\n" + "\n".join(map(_as_json, tools))
    own = turns[0]["role"] == "system"
    return [{"role": "system", "content": _joined(turns[0]["content"] * own, listed)}, *turns[own:]]


def _with_quoted_arguments(turns: list[Turn]) -> list[Turn]:
    """Write the arguments of tool calls as JSON strings, the only form that DeepSeek's templates take."""

    def quoted(call: dict[str, Any]) -> dict[str, Any]:
        return call | {"function": call["function"] | {"arguments": _as_json(call["function"]["arguments"])}}

    return [
        turn | {"tool_calls": [*map(quoted, turn["tool_calls"])]} if "tool_calls" in turn else turn for turn in turns
    ]


def _with_calls_as_text(turns: list[Turn]) -> list[Turn]:
    written: list[Turn] = []
    for previous, turn in zip([{"role": None}, *turns], turns, strict=False):
        if turn["role"] == "tool":
            earlier = written.pop()["content"] if previous["role"] == "tool" else ""
            result = f"<tool_response>\n{turn['content']}\n</tool_response>"
            written.append({"role": "user", "content": _joined(earlier, result, gap="\n")})
        else:
            calls = [f"<tool_call>\n{_as_json(call['function'])}\n</tool_call>" for call in turn.get("tool_calls", [])]
            rest = {key: value for key, value in turn.items() if key != "tool_calls"}
            written.append(rest | {"content": _joined(turn["content"], *calls, gap="\n")})
    return written


def _without_system(turns: list[Turn]) -> list[Turn]:
    written: list[Turn] = []
    for previous, turn in zip([{"role": None}, *turns], turns, strict=False):
        if turn["role"] in ("system", "user"):
            earlier = written.pop()["content"] if previous["role"] == "system" else ""
            turn = {"role": "user", "content": _joined(earlier, turn["content"])}
        written.append(turn)
    return written
