"""Tokenizing rendered conversations, so that a prompt has the tokens that it will have when the model is asked."""

import re
from collections.abc import Collection, Generator, Mapping, Sequence
from typing import Any, TypeVar

from flora_hf.app.tasks.chat.stops import any_of
from flora_hf.app.tasks.chat.template import FOLLOW_UP, QUESTION, REPLY, Template

_SURROGATE = re.compile("[\ud800-\udfff]")

Result = TypeVar("Result")
# A computation that yields each text that it needs tokenized, and is sent its tokens. `ChatTokenizer.run` runs many of
# them side by side, since a tokenizer uses all cores only on a batch.
Tokenizing = Generator[str, list[int], Result]


class ChatTokenizer:
    """Tokenizes the output of a chat template.

    A control token in the data, such as a typed "</s>", is plain text. To tell it from the template's own, `escape`
    replaces its first character by a Unicode noncharacter, which `encode` turns back.
    """

    def __init__(self, template: Template, stops: set[str], of_images: Collection[str] = ()) -> None:
        self._tokenizer = tokenizer = template.tokenizer
        special = {token.content for token in tokenizer.added_tokens_decoder.values() if token.special}
        plain = template.probe([QUESTION, REPLY, FOLLOW_UP], prompting=True) + template.probe([QUESTION, REPLY])
        named = {tokenizer.bos_token, tokenizer.eos_token, tokenizer.pad_token}
        control = stops | {*of_images} | {token for token in special if token in named or token in plain}
        self._control, self._control_ids = any_of(control), set(tokenizer.convert_tokens_to_ids(list(control)))
        # A text is split at added tokens before it is tokenized, so what precedes one has no effect on what follows.
        self.anchors = (*stops, *(token for token in tokenizer.get_added_vocab() if token.strip() and token in plain))
        initials = sorted({token[0] for token in control})
        self._escapes = {initial: chr(0xFDD0 + index) for index, initial in enumerate(initials)}
        self._unescapes = {ord(escape): initial for initial, escape in self._escapes.items()}
        self._escaped = any_of(self._escapes.values())

    def run(self, jobs: Sequence[Tokenizing[Result]]) -> list[Result]:
        results: dict[int, Result] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(jobs)))
        while True:
            asked = {}
            for index, answer in answers.items():
                try:
                    asked[index] = jobs[index].send(answer)
                except StopIteration as finished:
                    results[index] = finished.value
            if not (texts := list(dict.fromkeys(asked.values()))):
                return [results[index] for index in range(len(jobs))]
            tokens = dict(zip(texts, self._call(texts)["input_ids"], strict=True))
            answers = {index: tokens[text].copy() for index, text in asked.items()}

    def escape(self, value: Any) -> Any:
        """Escape the control tokens in a text or in all texts of dicts and lists."""
        if isinstance(value, str):
            return self._control.sub(lambda found: self._escapes[found[0][0]] + found[0][1:], value)
        if isinstance(value, list):
            return [self.escape(item) for item in value]
        if isinstance(value, Mapping):
            return {key: self.escape(item) for key, item in value.items()}
        return value

    def encode(self, escaped: str) -> Tokenizing[list[int]]:
        if not escaped.isascii() and _SURROGATE.search(escaped):
            raise ValueError("the row holds half of a surrogate pair, which is not text.")
        if escaped.isascii() or not self._escaped.search(escaped):
            return (yield escaped)
        text = escaped.translate(self._unescapes)
        encoded = self._call(text, return_offsets_mapping=True)
        ids: list[int] = []
        for token, (first, last) in zip(encoded["input_ids"], encoded["offset_mapping"], strict=True):
            is_typed = token in self._control_ids and text[first:last] != escaped[first:last]
            ids += self._encode_as_text(text[first:last]) if is_typed else [token]
        return ids

    def encode_completion(self, prompt: str, completion: str) -> Tokenizing[tuple[list[int], bool]]:
        """Return the tokens that follow the prompt's, and whether the joined text would be tokenized the same way.

        It would not if a token spans the boundary, as when a prompt ends with a line break and a reply starts with one.
        """
        end = prompt[max([0, *map(prompt.rfind, self.anchors)]) :]
        alone, both = (yield from self.encode(end)), (yield from self.encode(end + completion))
        if both[: len(alone)] == alone:
            return both[len(alone) :], True
        # SentencePiece puts a space at the start of a text, so a character that merges with nothing goes first.
        first = "0" if completion[0].isspace() else "\n"
        alone, both = (yield from self.encode(first)), (yield from self.encode(first + completion))
        return both[len(alone) :], False

    def _encode_as_text(self, token: str) -> list[int]:
        alone, both = self._call(["\n", f"\n{token}"], split_special_tokens=True)["input_ids"]
        return both[len(alone) :]

    def _call(self, text: str | list[str], **options: Any) -> Any:
        return self._tokenizer(text, add_special_tokens=False, return_attention_mask=False, verbose=False, **options)
