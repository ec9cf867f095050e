"""Putting one row's cells together into a conversation."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from flora_hf.app.files.cells import structured
from flora_hf.app.files.columns import normalize
from flora_hf.app.tasks.chat.chatgpt import read_export
from flora_hf.app.tasks.chat.choices import choices_text
from flora_hf.app.tasks.chat.parts import as_json, holds_parts, kind_of, read_text, reasoning_text
from flora_hf.app.tasks.chat.tools import read_tools
from flora_hf.app.tasks.chat.turns import Conversation, Turn, holds_turns, read_flag, read_turns

Layout = Mapping[str, Sequence[str]]  # for each part of a conversation, such as "prompt", the columns that may hold it

# In some data sets the column `reasoning` holds a setting of the model that wrote the reply.
_SETTING = re.compile(r"on|off|true|false|yes|no|none|low|medium|high|\d", re.IGNORECASE)


class Assembly:
    """The `conversation` of one row, and the columns that it `used`, each with its part.

    A column of the layout is not used if it repeats another, or if it holds something else than its name suggests.
    """

    def __init__(self, record: Mapping[str, Any], layout: Layout) -> None:
        self._record, self._layout = record, layout
        self.used: dict[str, str] = {}
        if "mapping" in layout:
            turns = read_turns(read_export(_parsed(self._take("mapping")), self._take("current_node")))
        else:
            turns = self._listed_turns() if "messages" in layout else read_turns([*self._history(), *self._pair()])
        self._add_system(turns)
        self._add_reasoning(turns)
        self._apply_flags(turns)
        self.conversation = Conversation(turns, read_tools(self._take("tools")))

    def _cell(self, part: str) -> Any:
        return self._record[self._layout[part][0]] if part in self._layout else None

    def _take(self, part: str) -> Any:
        """Return the first cell of a part, and count its column as used."""
        self.used |= dict.fromkeys(self._layout.get(part, ())[:1], part)
        return self._cell(part)

    def _listed_turns(self) -> list[Turn]:
        """Read a list of turns. A response beside it continues it, unless the list already has that exchange."""
        cell = _parsed(self._take("messages")) or []
        turns = read_turns(cell)
        if self._cell("response") in (None, ""):
            return turns
        if turns and turns[-1]["role"] in ("user", "tool"):
            return read_turns([*cell, *self._reply()])
        prompt = self._cell("prompt")
        is_new = isinstance(prompt, str) and prompt.strip() and not any(prompt.strip() in t["content"] for t in turns)
        if is_new and not (turns and turns[-1]["content"].strip() == str(self._cell("response")).strip()):
            return read_turns([*cell, *self._pair()])
        return turns

    def _history(self) -> list[Any]:
        earlier = _parsed(self._take("history")) or []
        if holds_turns(earlier):
            return earlier
        if not isinstance(earlier, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in earlier):
            raise ValueError("`history` must be a list of turns, or of pairs of a prompt and its response.")
        return [turn for ask, reply in earlier for turn in as_turns(ask, "user") + as_turns(reply, "assistant")]

    def _pair(self) -> list[Any]:
        """Return the prompt and the reply. All that belongs to the prompt is in its last turn, between empty lines."""
        *earlier, last = as_turns(self._take("prompt"), "user")
        texts = {self._layout["prompt"][0]: read_turns([last])[-1]["content"]}
        for part in ("prompt", "context"):
            for index, name in enumerate(self._layout.get(part, ())):
                if name not in texts:
                    text = _cell_text(self._record[name])
                    if (part, index) == ("context", 0) or not _repeats(name, text, texts):
                        texts[name], self.used[name] = text, part
        asked, *added = texts.values()
        added.append(self._choices("\n\n".join(texts.values())))
        if any(map(str.strip, added)):
            last = {**last, "content": "\n\n".join(filter(str.strip, [asked, *added]))}
        return [*earlier, last, *self._reply()]

    def _choices(self, question: str) -> str:
        names = self._layout.get("choices", ())
        cell = {name.strip()[-1].upper(): self._record[name] for name in names} if names[1:] else self._cell("choices")
        if text := question.strip() and choices_text(cell, question, str(self._cell("response"))):
            self.used |= dict.fromkeys(names, "choices")
        return text

    def _reply(self) -> list[Any]:
        """Return the response as turns. A worked solution comes before its answer, unless it ends with that answer."""
        turns = as_turns(self._take("response"), "assistant")
        if solution := _cell_text(self._take("solution")).strip():
            *turns, last = read_turns(turns)
            answer = last["content"].strip()
            has_answer = re.search(rf"(?<![\w.-]){re.escape(answer)}[\s$}}\])*.]*\Z", solution)
            content = answer if solution in answer else solution if has_answer else f"{solution}\n\n{answer}".strip()
            turns.append(last | {"content": content})
        return turns

    def _add_system(self, turns: list[Turn]) -> None:
        if turns and turns[0]["role"] == "system":
            return
        cell = self._take("system")
        if isinstance(cell, str) and re.match(r"""\s*\{\s*['"](role|parts)['"]""", cell):
            cell = parsed if "parts" in (parsed := _parsed(cell)) else cell
        if (text := read_text(cell.get("parts", cell) if isinstance(cell, Mapping) else cell)).strip():
            turns.insert(0, {"role": "system", "content": text})

    def _add_reasoning(self, turns: list[Turn]) -> None:
        """Give the last reply the row's reasoning, unless it has its own."""
        text = reasoning_text(self._cell("reasoning"))
        if not turns or turns[-1]["role"] != "assistant" or not text.strip() or _SETTING.fullmatch(text.strip()):
            return
        reply = turns[-1]
        if not ("reasoning_content" in reply or "</think>" in reply["content"] or text.strip() in reply["content"]):
            reply["reasoning_content"] = reasoning_text(self._take("reasoning"))

    def _apply_flags(self, turns: list[Turn]) -> None:
        for name in self._layout.get("flag", ()):
            if (flag := read_flag(normalize(name), self._record[name])) is not None:
                self.used[name] = "flag"
            for turn in turns:
                if flag is False and turn["role"] == "assistant":
                    turn["weight"] = 0


def as_turns(cell: Any, role: str) -> list[Any]:
    """Return a prompt or a response as turns. Text that holds another list, such as a reply in JSON, stays text."""
    if isinstance(cell, str) and cell.lstrip().startswith("[{") and ("role" in cell or "from" in cell):
        cell = parsed if holds_turns(parsed := structured(cell, "the prompt or response")) else cell
    if holds_turns(cell):
        return list(cell)
    if holds_turns([cell]):
        return [cell]
    if role == "assistant" and isinstance(cell, list | Mapping):
        return [{"role": role, "content": cell if holds_parts(cell) else as_json(cell)}]
    return [{"role": role, "content": _cell_text(cell)}]


def _cell_text(cell: Any) -> str:
    """Return a cell as text. Unlike the parts of a turn, objects without a `type` are passages here."""
    if isinstance(cell, list) and all(kind_of(item) == "text" and "type" not in item for item in cell):
        cell = [item["text"] for item in cell]
    return read_text(cell)


def _repeats(name: str, text: str, texts: Mapping[str, str]) -> bool:
    """Tell whether a column repeats one of `texts`. A column `prompt` often holds the others, filled into a form."""
    text = text.strip()
    return bool(text) and any(
        text == other
        or (normalize(other_name) == "prompt" and text in other)
        or (normalize(name) == "prompt" and other in text)
        for other_name, unstripped in texts.items()
        if (other := unstripped.strip())
    )


def _parsed(cell: Any) -> Any:
    return (structured(cell, "the conversation") if cell.strip() else None) if isinstance(cell, str) else cell
