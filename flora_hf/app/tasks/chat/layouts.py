"""The layouts in which people keep conversations. Each row is recognised by its own columns."""

import re
from collections.abc import Container, Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from flora_hf.app.files.columns import Column, locate, normalize
from flora_hf.app.tasks.chat.assembly import Assembly, Layout
from flora_hf.app.tasks.chat.turns import FLAGS, REASONING_FIELDS, Conversation

# Each in order of preference.
_LISTS = ("messages", "conversations", "conversation")
_QUESTIONS = ("question", "query", "problem")
_PROMPTS = ("instruction", "prompt", *_QUESTIONS, "user", "human", "input")  # beside another, `input` is a context
_RESPONSES = ("completion", "output", "response", "answer", "solution", "reply", "assistant")
_SYSTEMS = ("system", "system_prompt", "system_message", "system_instruction")
_CHOICE = re.compile(r"(?:option_?|choice_?)?([a-j])")
# These mark a table's header. `text` is among them so that such a table is refused with the right advice.
KNOWN_COLUMNS = (*_LISTS, *_PROMPTS, *_RESPONSES, "current_node", "systemInstruction", "text")
PAIR_COLUMNS = (
    ("chosen", "rejected"), ("preferred_output", "non_preferred_output"), ("chosen_response", "rejected_response"),
    ("response_chosen", "response_rejected"), ("chosen_messages", "rejected_messages"),
)  # fmt: skip
_TO_COMPARE = "To learn to prefer the one to the other, use `flora-hf train preference`."


class Named(NamedTuple):
    """The columns that the user chose with `--messages_column`, `--prompt_column` and so on."""

    messages: str | None = None
    prompt: str | None = None
    response: str | None = None
    context: str | None = None
    system: str | None = None


class ColumnUse(NamedTuple):
    used: dict[str, str]  # for each column that is read, the part of the conversation that it holds
    ignored: list[str]


class NoConversation(ValueError):
    """A row's columns fit no layout."""


class ColumnNotes:
    """Keeps track of the columns that were left out."""

    advice = "To use one, name it with --prompt_column, --context_column, --response_column or --system_column."

    def __init__(self) -> None:
        self._is_used: dict[str, bool] = {}

    def note(self, record: Mapping[str, Any], used: Container[str]) -> None:
        for name, value in record.items():
            if name.strip() and value not in (None, ""):
                self._is_used[name] = self._is_used.get(name, False) or name in used

    def take_notes(self) -> list[str]:
        """Return a warning about the columns that no row has used since the last call, if there are any."""
        ignored, self._is_used = [name for name, is_used in self._is_used.items() if not is_used], {}
        listed = ", ".join(repr(name[:40]) for name in ignored[:50]) + ", ..." * (len(ignored) > 50)
        advice = _TO_COMPARE if pair_columns(tuple(ignored)) else self.advice
        return [f"These columns are left out: {listed}. {advice}"] if ignored else []


class ConversationReader(ColumnNotes):
    def __init__(self, named: Named) -> None:
        super().__init__()
        self._named = named

    def read(self, record: Mapping[str, Any]) -> Conversation:
        row = Assembly(record, recognise(tuple(record), self._named))
        turns = row.conversation.turns
        is_complete, pair = turns and turns[-1]["role"] == "assistant", pair_columns(tuple(record))
        if pair and all(record[name] for name in pair) and not (is_complete or any(self._named)):
            raise _holds_pairs(pair)
        self.note(record, row.used)
        return row.conversation


@lru_cache(maxsize=64)
def pair_columns(names: tuple[str, ...]) -> tuple[str, str] | None:
    """The columns of a chosen and a rejected reply, if a row has both."""
    own = {_key(name): name for name in reversed(names)}
    pairs = ((_key(chosen), _key(rejected)) for chosen, rejected in PAIR_COLUMNS)
    return next(((own[one], own[other]) for one, other in pairs if one in own and other in own), None)


def holds_prompt(names: Iterable[str]) -> bool:
    return not {*map(_key, names)}.isdisjoint(map(_key, (*_LISTS, *_PROMPTS, "contents", "mapping")))


def holds_response(names: Iterable[str]) -> bool:
    return not {*map(_key, names)}.isdisjoint(map(_key, (*_LISTS, *_RESPONSES, "contents", "mapping")))


def column_use(record: Mapping[str, Any], named: Named) -> ColumnUse:
    """Tell which of a row's columns its conversation is read from, and which are left out, in the row's order."""
    used = Assembly(record, recognise(tuple(record), named)).used
    return ColumnUse({name: used[name] for name in record if name in used}, [n for n in record if n not in used])


@lru_cache(maxsize=64)
def recognise(names: tuple[str, ...], named: Named) -> Layout:
    """Return the columns that may hold each part of the conversation, judging by their names alone."""
    given = {part: name for part, name in named._asdict().items() if name}
    positions = locate([Column(name, f"--{part}_column") for part, name in given.items()], names, "in this row")
    layout = {part: [names[position]] for part, position in zip(given, positions, strict=True)}
    free = {_key(name): name for name in reversed(names) if [name] not in layout.values()}

    def add_first(part: str, *candidates: str) -> None:
        """Give `part` the first of the candidates that the row has, unless the user chose its column."""
        if part not in given and (key := next((key for key in map(_key, candidates) if key in free), None)):
            layout.setdefault(part, []).append(free.pop(key))

    def holds(part: str, *candidates: str) -> bool:
        return any(normalize(name) in candidates for name in layout.get(part, ()))

    if not (named.prompt or named.response):
        add_first("messages", *_LISTS)
    add_first("prompt", *_PROMPTS)
    add_first("response", *_RESPONSES)
    if "messages" not in layout and not {"prompt", "response"} <= layout.keys():
        add_first("messages", "contents")  # Gemini's, which beside a pair is more likely a document
        add_first("mapping", "mapping")
        add_first("current_node", "current_node")
        if not {"messages", "mapping"} & layout.keys():
            raise _no_conversation(names)
    if holds("prompt", "instruction", "prompt"):
        add_first("prompt", "prompt")
        # Unless the reply is in `assistant`, a column `user` is more likely to say who asked.
        add_first("prompt", *_QUESTIONS, *("user", "human") * holds("response", "assistant"))
    if holds("response", "answer") and not named.response:
        add_first("solution", "solution")
    for part, candidates in (("context", ("input", "context", "contexts")), ("flag", FLAGS)):
        for candidate in candidates:
            add_first(part, candidate)
    add_first("history", "history")
    add_first("system", *_SYSTEMS)
    add_first("tools", "tools", "functions")
    add_first("reasoning", *REASONING_FIELDS)
    add_first("choices", "choices", "options")
    letters = {match[1]: name for name in free.values() if (match := _CHOICE.fullmatch(normalize(name)))}
    if "choices" not in layout and letters.keys() >= {"a", "b"}:
        layout["choices"] = [letters[letter] for letter in sorted(letters)]
    return layout


def _key(name: str) -> str:
    """Return a form of a name that is the same in camel case and in snake case."""
    return re.sub(r"(?<=[a-z])_(?=[a-z])", "", normalize(name))


def _holds_pairs(pair: tuple[str, str]) -> NoConversation:
    return NoConversation(f"the columns {pair[0]!r} and {pair[1]!r} hold a better and a worse reply. {_TO_COMPARE}")


def _no_conversation(names: tuple[str, ...]) -> NoConversation:
    if pair := pair_columns(names):
        return _holds_pairs(pair)
    return NoConversation(
        f"found no conversation in the columns {', '.join(repr(name[:40]) for name in names[:12])}. "
        "Name a list of turns with --messages_column, or a pair with --prompt_column and --response_column. "
        "If these are the cells of a first row, and not names, pass --column_names prompt,completion. "
        "If a column holds documents, or text that already has a chat template applied, use `flora-hf train text`"
        f"{'' if 'text' in map(normalize, names) else ' with --text_column'}, which learns all of it."
    )
