"""The layouts in which people keep preferences. Each side of a pair is read as a conversation of chat's."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from flora_hf.app.files.cells import structured
from flora_hf.app.files.columns import Column, locate, normalize
from flora_hf.app.tasks.chat.assembly import Assembly, as_turns
from flora_hf.app.tasks.chat.layouts import ColumnNotes, Named, NoConversation, pair_columns, recognise
from flora_hf.app.tasks.chat.turns import REASONING_FIELDS, Conversation, holds_turns, read_turns

_REPLY, _WHOLE = "completion", "messages"  # the names that chat prefers to all others
_OF_ONE_REPLY = (*REASONING_FIELDS, _REPLY)  # nothing says which of the two replies such a column belongs to
_ONE_TURN = re.compile(r"""\s*\{\s*['"](role|content|from|value)['"]\s*:""")
_SPEAKER = re.compile(r"(?:\A\s*|\n\n)(Human|Assistant):")  # in Anthropic's HH-RLHF, a conversation is one text


class Pair(NamedTuple):
    chosen: Conversation
    rejected: Conversation


class PairReader(ColumnNotes):
    """`sides` are the columns that the user named with --chosen_column and --rejected_column, if any."""

    advice = "To use one, name it with --prompt_column, --context_column or --system_column."

    def __init__(self, named: Named, sides: tuple[str, str] | None) -> None:
        super().__init__()
        self._named, self._sides = named, sides

    def read(self, record: Mapping[str, Any]) -> Pair:
        pair, used = self.assemble(record)
        self.note(record, used)
        return pair

    def assemble(self, record: Mapping[str, Any]) -> tuple[Pair, set[str]]:
        """Return the pair, and the columns that it was read from."""
        sides = self._columns(tuple(record))
        rest = {
            name: cell for name, cell in record.items() if name not in sides and normalize(name) not in _OF_ONE_REPLY
        }
        if nested := _openai_input(rest.get("input")):
            rest = {name: cell for name, cell in rest.items() if name != "input"} | dict(nested)
        chosen, rejected = (self._side(rest, record[name]) for name in sides)
        used = {*sides, *(chosen.used.keys() & rest.keys()), *["input"] * bool(nested)}
        return Pair(chosen.conversation, rejected.conversation), used

    def _columns(self, names: tuple[str, ...]) -> tuple[str, str]:
        if self._sides:
            flags = "--chosen_column", "--rejected_column"
            chosen, rejected = locate([*map(Column, self._sides, flags)], names, "in this row")
            return names[chosen], names[rejected]
        if found := pair_columns(names):
            return found
        problem = f"found no chosen and rejected replies in the columns {', '.join(repr(n[:40]) for n in names[:12])}."
        with suppress(NoConversation):
            recognise(names, Named())
            problem += " These are conversations, which `flora-hf train chat` learns."
        raise ValueError(f"{problem} If two columns hold a pair, name them with --chosen_column and --rejected_column.")

    def _side(self, rest: Mapping[str, Any], cell: Any) -> Assembly:
        if isinstance(cell, str) and _ONE_TURN.match(cell):  # a table's cells are text
            cell = parsed if holds_turns([parsed := structured(cell, "the reply")]) else cell
        if whole := _whole_conversation(cell):
            # A prompt beside it repeats its start. Only what it lacks is taken from other columns.
            record = {**rest, _WHOLE: whole}
            layout = recognise(tuple(record), self._named._replace(messages=_WHOLE, prompt=None, context=None))
            own = {part: layout[part] for part in ("messages", "system", "tools") if part in layout}
            return Assembly(record, own)
        try:
            row = Assembly({**rest, _REPLY: cell}, recognise((*rest, _REPLY), self._named))
        except NoConversation:
            raise ValueError(
                "found two replies, but no prompt. Name a text with --prompt_column, or a list of turns with "
                "--messages_column."
            ) from None
        if cell not in (None, "") and _REPLY not in row.used:
            raise ValueError(
                "its list of turns already ends with a reply, so the two replies cannot follow it. "
                "Name the column of the prompt with --prompt_column."
            )
        return row


def _whole_conversation(cell: Any) -> list[Any] | None:
    """The cell's turns, if they begin before the reply."""
    if isinstance(cell, str) and (start := _SPEAKER.match(cell)) and start[1] == "Human":
        parts = _SPEAKER.split(cell)[1:]
        return [{"role": role, "content": text.strip()} for role, text in zip(parts[::2], parts[1::2], strict=True)]
    turns = as_turns(cell, "assistant")
    return turns if read_turns(turns)[0]["role"] in ("system", "user") else None


def _openai_input(cell: Any) -> Mapping[str, Any] | None:
    """OpenAI keeps the messages and the tools together, in one column."""
    if isinstance(cell, str) and re.match(r"""\s*\{\s*['"](messages|tools)['"]""", cell):
        cell = structured(cell, "`input`")
    is_nested = isinstance(cell, Mapping) and "messages" in cell
    return {name: cell[name] for name in ("messages", "tools") if name in cell} if is_nested else None
