"""The prompt that the saved model will be given before a reply, and the completion that it should write.

The prompt is what the template renders for the earlier turns with `add_generation_prompt=True`. The finished
conversation is only rendered to find the completion, since many templates write its start differently from the prompt.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from flora_hf.app.tasks.chat.image_marks import texts_of
from flora_hf.app.tasks.chat.reasoning import REASONING, ReasoningFormat, has_reasoning, without_reasoning
from flora_hf.app.tasks.chat.stops import Stops
from flora_hf.app.tasks.chat.template import FOLLOW_UP, QUESTION, REPLY, Template, after, shared_length
from flora_hf.app.tasks.chat.turns import Turn, is_learned

_MARKER = "Qz7Marker7zQ"  # letters and digits pass through `tojson` and `trim`
_THINK_TAG = re.compile("(</?)(?=think>)")
_HIDING = "Qz7Tag7zQ"  # goes inside a tag that a reply only mentions, since many templates would cut the reply there


class Exchange(NamedTuple):
    prompt: str
    completion: str  # through the first stop token


class ExchangeRenderer:
    """Renders the exchanges of conversations, and checks that each completion holds its reply."""

    def __init__(self, template: Template, reasoning: ReasoningFormat, stops: Stops) -> None:
        self._template, self._reasoning, self._stops = template, reasoning, stops
        closed, self._prompt_end = (after(template.probe([QUESTION], None, ask), QUESTION) for ask in (False, True))
        self._generation_prompt = self._prompt_end[shared_length(closed, self._prompt_end) :]
        # The part of it that also stands before a finished reply, such as "<|im_start|>assistant".
        end = shared_length(self._prompt_end, after(template.probe([QUESTION, REPLY]), QUESTION))
        self._header = self._prompt_end[shared_length(closed, self._prompt_end) : end]
        # For `_fill_in`: a reply and the next question turn the end of a prompt, `_replaced`, into `_round`.
        first, self._completion = self._render([QUESTION], REPLY, None, set())
        second = template.render([QUESTION, REPLY, FOLLOW_UP], prompting=True)
        shared = shared_length(first, second)
        self._replaced, self._round = first[shared:], second[shared:]

    def render(self, turns: list[Turn], tools: Any, notes: set[str]) -> Iterator[Exchange]:
        """Yield the exchange of each reply that is learned. The last turn must be one. Warnings go to `notes`."""
        written = [self._reasoning.write(turn) for turn in turns]

        def exchange_at(index: int) -> Exchange:
            try:
                return self._render(written[:index], turns[index], tools, notes)
            except ValueError as error:
                raise ValueError(f"the reply in turn {index + 1} cannot be learned: {error}") from error

        *earlier, final = (index for index, turn in enumerate(turns) if is_learned(turn))
        last = exchange_at(final)
        asked = (text for turn in turns if turn["role"] in ("system", "user") for text in texts_of(turn["content"]))
        if any(text.strip() not in last.prompt for text in asked):
            notes.add("The chat template changes or leaves out the text of some system or user turns.")
        for index in earlier:
            try:
                exchange = exchange_at(index)
            except ValueError:
                if any(turn["role"] == "user" for turn in turns[:index]):
                    raise
                notes.add(
                    "The chat template has no prompt for a greeting before the first question, so it is not learned."
                )
                continue
            yield exchange
            if index == earlier[0] and (between := self._fill_in(exchange, turns[index:], last)):
                yield from between
                break
        yield last

    def _fill_in(self, first: Exchange, turns: list[Turn], last: Exchange) -> list[Exchange]:
        """Return the exchanges between the first and the last of plain rounds, or none if they must be rendered.

        Rendering each prompt takes time that grows with the square of the turns. So the prompts are built by repeating
        what a plain round adds, and are only used if that leads to exactly the last one.
        """
        replies, questions = turns[::2], turns[1::2]
        if not all(is_learned(turn) and len(turn) == 2 and "think>" not in turn["content"] for turn in replies):
            return []
        if not all(turn["role"] == "user" for turn in questions) or len(replies) < 3:
            return []
        for trim in (str, str.strip):
            texts = [trim(turn["content"]) for turn in turns]
            built = [first]
            for earlier, question, reply in zip(texts[:-1:2], texts[1::2], texts[2::2], strict=True):
                start, _, end = self._round.partition(FOLLOW_UP["content"])
                added = start.replace(REPLY["content"], earlier) + question + end
                prompt = built[-1].prompt.removesuffix(self._replaced) + added
                built.append(Exchange(prompt, self._completion.replace(REPLY["content"], reply)))
            if built[-1] == last:
                return built[1:-1]
        return []

    def _render(self, history: list[Turn], reply: Turn, tools: Any, notes: set[str]) -> Exchange:
        """Render one exchange. `history` has been through `ReasoningFormat.write`, and `reply` has not."""
        reply = reply | {"content": _THINK_TAG.sub(rf"\1{_HIDING}", reply["content"])}
        prompt = self._template.render(history, tools, prompting=True) if history else self._first_prompt(tools)
        if self._reasoning.is_closed(prompt):
            if has_reasoning(reply):
                notes.add("The prompt of some replies closes the reasoning, so their reasoning is not learned.")
            reply = without_reasoning(reply)
            text = self._without_empty_block(self._after_prompt(prompt, history, reply, tools))
        elif self._reasoning.is_opened(prompt) and not has_reasoning(reply):
            notes.add("The chat template's prompt opens the reasoning, so replies without any learn to close it first.")
            reply = without_reasoning(reply)
            text = self._after_prompt(prompt, history, reply, tools)
            if not text.lstrip().startswith(self._reasoning.tags[1]):
                marked = reply | {REASONING: _MARKER}  # templates write no block for empty reasoning
                text = self._with_reasoning(prompt, history, marked, tools).replace(_MARKER, "", 1)
        elif REASONING in reply:
            text = self._with_reasoning(prompt, history, reply, tools)
        else:
            text = self._after_prompt(prompt, history, reply, tools)
        text += self._stops.endings["tool_calls" in reply]
        stop = self._stops.pattern.search(text)
        assert stop is not None  # the ending has one
        _check(reply, text[: stop.end()], notes)
        return Exchange(prompt, text[: stop.end()].replace(_HIDING, ""))

    def _with_reasoning(self, prompt: str, history: list[Turn], reply: Turn, tools: Any) -> str:
        """Return the text that follows the prompt, with the reply's reasoning in it exactly once."""
        form, reasoning = self._reasoning, reply[REASONING].strip()
        block, is_opened = form.block(reply), form.is_opened(prompt)
        text = self._after_prompt(prompt, history, reply, tools)
        if form.place and (not reasoning or text.count(reasoning) > reply["content"].count(reasoning)):
            is_opened_again = is_opened and form.tags[0] in text.partition(reasoning)[0]
            return text[text.index(reasoning) :] if is_opened_again else text
        before, found, _ = text.partition(block.strip())
        if found and not is_opened and not any(tag in before for tag in form.tags):
            return text
        # The template cut the reasoning, or wrote it after a tag of its own, so it is put in by hand.
        if is_opened:
            block = block.lstrip().removeprefix(form.tags[0])
            block = block.lstrip() if prompt[-1].isspace() else block
        return block + self._without_empty_block(self._after_prompt(prompt, history, without_reasoning(reply), tools))

    def _without_empty_block(self, text: str) -> str:
        empty = self._reasoning.empty_block.match(text.lstrip())
        return text.lstrip()[empty.end() :] if empty else text

    def _after_prompt(self, prompt: str, history: list[Turn], reply: Turn, tools: Any) -> str:
        """Render the finished conversation, and return the part of it that is not in the prompt."""
        start, reply = reply.get(REASONING, "").strip() or reply["content"].strip(), self._reasoning.write(reply)
        finished = self._template.render([*history, reply], tools)
        shared = shared_length(prompt, finished)
        if shared == len(prompt):
            return finished[shared:]
        if history and not self._prompt_end.endswith(prompt[shared:]):
            # The two may differ in earlier turns, so they are compared from a marker at the end of the last one.
            marked = [*history[:-1], _with_marker(history[-1])]
            texts = self._template.render(marked, tools, prompting=True), self._template.render([*marked, reply], tools)
            if not all(_MARKER in text for text in texts):
                raise ValueError("the chat template leaves out the turn before it.")
            prompt, finished = (text.partition(_MARKER)[2] for text in texts)
            if self._header.strip() and self._header in prompt and self._header in finished:
                prompt, finished = (text.partition(self._header)[2] for text in (prompt, finished))
            shared = shared_length(prompt, finished)
        # A reply may begin with the same letters as the rest of the prompt.
        overlap = finished.find(start, max(0, shared - len(start) + 1), shared + len(start)) if start else -1
        text = finished[shared if overlap < 0 or shared == len(prompt) else overlap :]
        # Where the prompt has a further turn, such as closing instructions, both go on to the reply's header.
        before = text.partition(start)[0] if start else text
        ends = (prompt[cut:] for cut in range(shared, len(prompt)))
        return text.removeprefix(next((end for end in ends if end.strip() and before.startswith(end)), ""))

    def _first_prompt(self, tools: Any) -> str:
        """Return the prompt of a reply that opens the conversation. Templates cannot render an empty history."""
        finished = self._template.render([{"role": "assistant", "content": _MARKER}], tools).partition(_MARKER)[0]
        if not self._header or self._header not in finished:
            raise ValueError("the chat template has no prompt for it.")
        return finished.rpartition(self._header)[0] + self._generation_prompt


def _with_marker(turn: Turn) -> Turn:
    """Put the marker before the end of a text that templates inspect: white space, or a tag like </tool_response>."""
    text = turn["content"].rstrip()
    tag = re.search(r"</\w+>$", text[-40:])
    cut = len(text) - (len(tag[0]) if tag else 0)
    return turn | {"content": text[:cut] + _MARKER + turn["content"][cut:]}


def _check(reply: Turn, completion: str, notes: set[str]) -> None:
    completion = completion.replace(reply.get(REASONING, "").strip(), "", 1)  # it may quote the reply
    if reply["content"].strip() not in completion:
        if "tool_calls" not in reply:
            advice = " Try --reasoning drop." * has_reasoning(reply)
            raise ValueError(f"the chat template changes it, leaves it out, or puts a stop token before it.{advice}")
        notes.add("The chat template leaves out text that stands beside a tool call, so that text is not learned.")
    if any(call["function"]["name"] not in completion for call in reply.get("tool_calls", [])):
        raise ValueError("the chat template leaves out a tool call, or puts a stop token before it.")
