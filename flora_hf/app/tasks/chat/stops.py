"""The tokens at which the saved model stops."""

import re
from collections.abc import Iterable
from typing import Any

from flora_hf.app.tasks.chat.fallbacks import ARGUMENT, RESULT, TOOLS, Fallbacks, tool_round
from flora_hf.app.tasks.chat.reasoning import REASONING, THOUGHT, ReasoningFormat
from flora_hf.app.tasks.chat.template import FOLLOW_UP, QUESTION, REPLY, Template, after, shared_length
from flora_hf.app.tasks.chat.turns import Turn
from flora_hf.messages import logger


class Stops:
    """The model's own stop tokens, and those that its template ends a reply with, but none that is inside a reply.

    Args:
        template: The chat template.
        fallbacks: What it has no place for. Tool calls are added to that if a stop token would cut them off.
        own_ids: The stop tokens of the tokenizer and the generation config.
        thinking: The variables that turn thinking on, since the saved model may be asked to think.

    Attributes:
        tokens: All stop tokens.
        closings: Those among them that the template's replies end with.
        inside: The tokens that can occur inside a reply, such as one that ends the reasoning's message.
        endings: What to append to a last reply that the template leaves open, by whether it calls a tool.
    """

    def __init__(self, template: Template, fallbacks: Fallbacks, own_ids: list[int], thinking: dict[str, Any]) -> None:
        self._template, self._thinking, tokenizer = template, thinking, template.tokenizer
        added = {token for token in tokenizer.get_added_vocab() if token.strip()}
        self._tag = re.compile(rf"{any_of(added).pattern}|<[^\s<>]+>")  # a base model may lack a tag of the template
        own = [token for token in tokenizer.convert_ids_to_tokens(own_ids) if token in added]

        reasoned = ReasoningFormat(template, fallbacks, **thinking).write(REPLY | {REASONING: THOUGHT})
        self.inside = {tag for reply in (REPLY, reasoned) for tag in self._tags_before(REPLY["content"], reply)}
        if self.inside.issuperset([*own, *self._tag.findall(after(self._render([QUESTION, REPLY]), REPLY))]):
            self.inside -= {*own}  # nothing else could end a reply, so only plain replies can be learned
        self.tokens = {*own} - self.inside
        self.closings: list[str] = []
        self.endings = dict.fromkeys((False, True), self._end_replies(own))
        if fallbacks.shows_calls:
            self._end_calls(fallbacks)
        if missing := [token for token in self.closings if token not in added]:
            tokenizer.add_tokens(missing, special_tokens=True)
            logger.info(f"The chat template ends a reply with {' or '.join(missing)}, which is added to the tokenizer.")
        self.pattern = any_of(self.tokens)

    def _end_replies(self, own: list[str]) -> str:
        """Find the tokens that end the last reply and an earlier one. Return the text that ends an open last reply."""
        last = after(self._render([QUESTION, REPLY]), REPLY)
        inner = after(self._render([QUESTION, REPLY, FOLLOW_UP]), REPLY).partition(FOLLOW_UP["content"])[0]
        after_question = after(self._render([QUESTION]), QUESTION)
        # In "<|END_RESPONSE|><|END_OF_TURN|>", the tag that also ends the user's turn is the one to stop at.
        closing = self._close(self._tag.findall(last), preferred=after_question)
        if inner_closing := self._close(self._tag.findall(inner)):
            return inner[shared_length(last, inner) : inner.index(inner_closing)] + inner_closing
        if closing is None and (closing := self._close(own)):
            logger.info(f"No token of the chat template ends a reply, so the model learns to write {closing} there.")
        if closing is None:
            raise ValueError("no token ends a reply, so the model would never stop. Write {{ eos_token }} after it.")
        return closing

    def _end_calls(self, fallbacks: Fallbacks) -> None:
        """Find the token that ends a turn with a tool call. Calls that a stop token would cut off need a fallback."""
        question, call, result, _ = fallbacks.with_arguments(tool_round(ARGUMENT))
        parallel = fallbacks.with_arguments(tool_round("ProbeFirst", ARGUMENT))[1]
        between = self._tags_before(ARGUMENT, parallel, TOOLS)
        fallbacks.shows_parallel_calls &= self.tokens.isdisjoint(between)
        if not self.tokens.isdisjoint(self._tags_before(ARGUMENT, call, TOOLS)):
            fallbacks.shows_calls = False
            return
        last = self._render([question, call], TOOLS).rpartition(ARGUMENT)[2]
        inner = self._render([question, call, result], TOOLS).rpartition(ARGUMENT)[2].partition(RESULT["content"])[0]
        tags = self._tag.findall(last)
        if self.tokens.isdisjoint(tags):  # such as "<|call|>", but not a "</tool_call>" that another call may follow
            tags = [tag for tag in tags[-1:] if tag not in between and not tag.startswith("</")]
        if self._close(tags) is None:
            rest = inner[shared_length(last, inner) :]
            if closing := self._close(self._tag.findall(rest)):
                self.endings[True] = rest[: rest.index(closing)] + closing

    def _close(self, tags: list[str], preferred: str = "") -> str | None:
        """Choose a stop token among `tags`: the first that is known already, or else one that no reply contains."""
        new = sorted((tag for tag in tags if tag not in self.inside), key=lambda tag: tag not in preferred)
        usable = [tag for tag in tags if tag in self.tokens] or new
        if not usable:
            return None
        self.tokens.add(usable[0])
        self.closings += [usable[0]] * (usable[0] not in self.closings)
        return usable[0]

    def _tags_before(self, text: str, reply: Turn, tools: Any = None) -> list[str]:
        """Return the tags that the model writes in a reply, up to `text`."""
        prompt = after(self._template.probe([QUESTION], tools, True, **self._thinking), QUESTION)
        finished = after(self._render([QUESTION, reply], tools), QUESTION)
        return self._tag.findall(finished[shared_length(prompt, finished) :].rpartition(text)[0])

    def _render(self, turns: list[Turn], tools: Any = None) -> str:
        return self._template.probe(turns, tools, **self._thinking)


def eos_ids(owner: Any) -> list[int]:
    """The `eos_token_id` of a generation config or a tokenizer, which may be one id, several or None."""
    ids = owner.eos_token_id
    return [] if ids is None else [ids] if isinstance(ids, int) else list(ids)


def any_of(tokens: Iterable[str]) -> re.Pattern[str]:
    """Return a pattern that matches any of the tokens, the longest first."""
    return re.compile("|".join(map(re.escape, sorted(tokens, key=len, reverse=True))) or "(?!)")
