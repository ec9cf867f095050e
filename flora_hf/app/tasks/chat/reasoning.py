"""A reply's reasoning: reading it out of `<think>` text, and writing it in the form that a chat template has for it."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from flora_hf.app.tasks.chat.fallbacks import ARGUMENT, TOOLS, Fallbacks, tool_round
from flora_hf.app.tasks.chat.template import QUESTION, REPLY, Template, after, shared_length
from flora_hf.app.tasks.chat.turns import Turn

REASONING = "reasoning_content"  # the key of a turn's reasoning
THOUGHT = "ProbeThought"
_TYPED = "typed_delimiters"  # the key of the `Delimiters` that stood around it in the reply's text


class Delimiters(NamedTuple):
    """The text before and after the reasoning."""

    opening: str
    closing: str


THINK = Delimiters("<think>\n", "\n</think>\n\n")
# For a template that does not write the reasoning of every reply, and so leaves it to us.
_DELIMITERS = (
    THINK,
    Delimiters("<|channel>thought\n", "\n<channel|>"),
    Delimiters("<|START_THINKING|>", "<|END_THINKING|>"),
    Delimiters("[THINK]", "[/THINK]"),
)
_PART = "typed part"
_PLACES = REASONING, "thinking", "reasoning", _PART  # where in a turn a template may look for the reasoning
_BLOCK = re.compile(r"(\s*<think>)(.*?)(</think>\s*|\Z)(.*)", re.DOTALL)
# A model whose prompt opens the block writes only its end. A tag in the middle of a line is merely mentioned.
_UNOPENED_BLOCK = re.compile(r"()((?:(?!<think>).)*?)((?:(?<=\n)</think>|</think>(?=\n))\s*)(.*)", re.DOTALL)


def read_reasoning(turn: Turn) -> Turn:
    """Move a `<think>` block from the start of a reply's text to its reasoning. An endless block leaves no text."""
    content = turn["content"]
    if turn["role"] != "assistant" or "think>" not in content:
        return turn
    found = _BLOCK.fullmatch(content) or _UNOPENED_BLOCK.fullmatch(content)
    if not found or not (found[3] or found[2].startswith("\n")):
        return turn
    opening, inside, closing, reply = found.groups()
    own, text = turn.get(REASONING, "").strip(), inside.strip()
    if own:
        return turn | {"content": reply, REASONING: own if text in own else f"{own}\n\n{text}"}
    before, _, behind = inside.partition(text) if text else (inside, "", "")
    typed = Delimiters(opening + before if opening else THINK.opening, behind + closing)
    return turn | {"content": reply, REASONING: text, _TYPED: typed}


def has_reasoning(turn: Turn) -> bool:
    return bool(turn.get(REASONING, "").strip())


def without_reasoning(turn: Turn) -> Turn:
    if REASONING not in turn:
        return turn
    return {key: value for key, value in turn.items() if key not in (REASONING, _TYPED)}


class ReasoningFormat:
    """How a template writes reasoning, with `variables` in place of its defaults.

    Attributes:
        place: Where in a turn the template looks for reasoning. With None, it is written as text.
        tags: The text that opens the reasoning and the text that closes it, without white space.
        empty_block: Matches a block without reasoning, and also a closing tag alone.
    """

    def __init__(self, template: Template, fallbacks: Fallbacks, **variables: Any) -> None:
        def render(reply: Turn) -> str:
            tools = TOOLS if "tool_calls" in reply else None
            return after(template.probe([QUESTION, REPLY, QUESTION, reply], tools, **variables), QUESTION)

        def find_place(reply: Turn) -> tuple[str, str] | None:
            places = (place for place in _PLACES if template.mentions("thinking" if place == _PART else place))
            texts = ((place, render(_placed(reply, place, THOUGHT))) for place in places)
            # In quotes, it is a typed part that the template printed as a Python or JSON value.
            return next((found for found in texts if re.search(f"{THOUGHT}(?!['\"])", found[1])), None)

        call, with_text = (fallbacks.with_arguments(tool_round(ARGUMENT, text=text))[1] for text in ("", "ProbeText"))
        self.place: str | None
        self.place, shown = find_place(REPLY) or find_place(call) or (None, "")
        self._takes_text_in_calls = not self.place or bool(render(_placed(with_text, self.place, THOUGHT)))
        self._delimiters = _find_delimiters(shown, lambda text: render(REPLY | {"content": text}))
        self.tags = opener, closer = self._delimiters.opening.strip(), self._delimiters.closing.strip()
        self.empty_block = re.compile(rf"(?:{re.escape(opener)}\s*)?{re.escape(closer)}\s*")

        # A template may have other delimiters. Its prompt opens the reasoning if the reasoning follows it directly.
        self._openers: tuple[str, ...] = (opener,)
        prompt = after(template.probe([QUESTION], None, True, **variables), QUESTION)
        if shown[shared_length(prompt, shown) :].lstrip().startswith(THOUGHT) and not self.is_closed(prompt):
            self._openers += (prompt.strip(),) * (not render(REPLY).startswith(prompt + REPLY["content"]))

    def is_opened(self, prompt: str) -> bool:
        """Tell whether a prompt ends inside the reasoning, which the reply must then close."""
        return prompt.rstrip().endswith(self._openers)

    def is_closed(self, prompt: str) -> bool:
        """Tell whether a prompt ends after the reasoning, so that the reply can have none."""
        return prompt.rstrip().endswith(self.tags[1])

    def block(self, turn: Turn) -> str:
        """Return a turn's reasoning as text. A `<think>` block of the data keeps its spacing."""
        opening, closing = turn.get(_TYPED, THINK) if self._delimiters == THINK else self._delimiters
        return opening + turn[REASONING] + closing

    def write(self, turn: Turn) -> Turn:
        """Return a turn with its reasoning where the template looks for it, or else at the start of its text."""
        if REASONING not in turn:
            return turn
        plain, reasoning = without_reasoning(turn), turn[REASONING]
        if self.place is None:
            return plain | {"content": self.block(turn) + turn["content"]}
        if not has_reasoning(turn):
            return plain
        if "tool_calls" in turn and turn["content"] and not self._takes_text_in_calls:  # it counts as reasoning there
            return _placed(plain | {"content": ""}, self.place, f"{reasoning}\n\n{turn['content']}")
        return _placed(plain, self.place, reasoning)


def _find_delimiters(shown: str, render: Callable[[str], str]) -> Delimiters:
    """Return the delimiters that the template wrote in `shown`, or else those whose text it cuts out of a reply."""
    for opening, closing in _DELIMITERS:
        opener, closer = re.escape(opening.strip()), re.escape(closing.strip())
        if found := re.search(rf"({opener}\s*){THOUGHT}(\s*{closer}\s*)", shown):
            return Delimiters(*found.groups())
    for opening, closing in _DELIMITERS:
        text = render(opening + THOUGHT + closing + REPLY["content"])
        if REPLY["content"] in text and THOUGHT not in text:
            return Delimiters(opening, closing)
    return THINK


def _placed(turn: Turn, place: str, reasoning: str) -> Turn:
    if place != _PART:
        return turn | {place: reasoning}
    return turn | {"content": [{"type": "thinking", "thinking": reasoning}, {"type": "text", "text": turn["content"]}]}
