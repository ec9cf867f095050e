"""The layouts in which people keep conversations. Each row is recognised by its own columns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from flora_hf.app.files.cells import structured
from flora_hf.app.files.columns import Column, locate, normalize
from flora_hf.app.tasks.chat.turns import Conversation, Turn, read_text, read_tools, read_turns

_LISTS = ("messages", "conversations", "conversation")
# Both in order of preference. `input` comes last, since beside an instruction it is Alpaca's second part.
_PROMPTS = ("instruction", "prompt", "question", "query", "problem", "user", "human", "input")
_RESPONSES = ("completion", "output", "response", "answer", "solution", "reply", "assistant")
_CONTEXTS = ("input", "context")
_SYSTEMS = ("system", "system_prompt")
_TOOLS = ("tools", "functions")
KNOWN_COLUMNS = (*_LISTS, *_PROMPTS, *_RESPONSES)


class Named(NamedTuple):
    """The columns that the user chose with `--messages_column`, `--prompt_column` and so on."""

    messages: str | None = None
    prompt: str | None = None
    response: str | None = None
    context: str | None = None
    system: str | None = None


def recognise(names: tuple[str, ...], named: Named) -> dict[str, str]:
    """Return the column that holds each part of the conversation."""
    given = {part: name for part, name in named._asdict().items() if name}
    positions = locate([Column(name, f"--{part}_column") for part, name in given.items()], names, "in this row")
    found = {part: names[position] for part, position in zip(given, positions, strict=True)}

    def look_for(part: str, candidates: tuple[str, ...]) -> None:
        free = {normalize(name): name for name in reversed(names) if name not in found.values()}
        if part not in found and (match := next((free[name] for name in candidates if name in free), None)):
            found[part] = match

    if not (named.prompt or named.response):
        look_for("messages", _LISTS)
    if "messages" not in found:
        look_for("prompt", _PROMPTS)
        look_for("response", _RESPONSES)
        look_for("context", _CONTEXTS)
        look_for("history", ("history",))
        if not {"prompt", "response"} <= found.keys():
            raise ValueError(
                f"found no conversation in the columns {', '.join(repr(name[:40]) for name in names[:12])}. "
                "Name a list of turns with --messages_column, or a pair with --prompt_column and --response_column."
            )
    look_for("system", _SYSTEMS)
    look_for("tools", _TOOLS)
    return found


class ColumnUse(NamedTuple):
    used: dict[str, str]  # for each column that is read, the part of the conversation that it holds
    ignored: list[str]


def column_use(record: Mapping[str, Any], named: Named) -> ColumnUse:
    """Tell which of a row's columns its conversation is read from, and which are left out, in the row's order."""
    parts = {name: part for part, name in recognise(tuple(record), named).items()}
    return ColumnUse({name: parts[name] for name in record if name in parts}, [n for n in record if n not in parts])


def read_conversation(record: Mapping[str, Any], layout: Mapping[str, str]) -> Conversation:
    cells = {part: record[name] for part, name in layout.items()}
    turns = read_turns(_parse_cell(cells["messages"]) or []) if "messages" in cells else _read_pair(cells)
    system = read_text(cells.get("system"))
    if system.strip() and not (turns and turns[0]["role"] == "system"):
        turns.insert(0, {"role": "system", "content": system})
    return Conversation(turns, read_tools(cells.get("tools")))


def _read_pair(cells: Mapping[str, Any]) -> list[Turn]:
    earlier = _parse_cell(cells.get("history")) or []
    if not _holds_turns(earlier):
        if not isinstance(earlier, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in earlier):
            raise ValueError("`history` must be a list of turns, or of pairs of a prompt and its response.")
        earlier = [turn for ask, reply in earlier for turn in _as_turns(ask, "user") + _as_turns(reply, "assistant")]
    prompt, context = _as_turns(cells["prompt"], "user"), read_text(cells.get("context"))
    if context.strip() and prompt:
        asked = read_text(prompt[-1].get("content"))
        prompt[-1] = {**prompt[-1], "content": f"{asked}\n\n{context}" if asked.strip() else context}
    return read_turns([*earlier, *prompt, *_as_turns(cells["response"], "assistant")])


def _as_turns(cell: Any, role: str) -> list[Any]:
    """Return a prompt or a response as turns. Text that holds another list, such as a reply in JSON, stays text."""
    if isinstance(cell, str) and cell.lstrip().startswith("[{") and ("role" in cell or "from" in cell):
        cell = parsed if _holds_turns(parsed := structured(cell, "the prompt or response")) else cell
    if _holds_turns(cell):
        return list(cell)
    return [cell] if _holds_turns([cell]) else [{"role": role, "content": cell}]


def _parse_cell(cell: Any) -> Any:
    return (structured(cell, "the conversation") if cell.strip() else None) if isinstance(cell, str) else cell


def _holds_turns(value: Any) -> bool:
    def is_turn(item: Any) -> bool:
        return isinstance(item, Mapping) and any(
            pair <= item.keys() for pair in ({"role", "content"}, {"role", "tool_calls"}, {"from", "value"})
        )

    return isinstance(value, list) and bool(value) and all(map(is_turn, value))
