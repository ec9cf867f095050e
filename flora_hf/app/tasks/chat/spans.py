"""Which tokens of a conversation are the assistant's.

Few templates label those tokens, and rendering ever longer prefixes fails where a template rewrites earlier turns. So
the conversation is rendered a second time, with a marker at the end of every other turn. A reply starts after such a
marker and the generation prompt, and ends with the first stop token.
"""

import re
from bisect import bisect_right
from collections.abc import Callable, Mapping
from typing import Any

from flora_hf.app.tasks.batches import IGNORED
from flora_hf.app.tasks.chat.template import Template, shared_length
from flora_hf.app.tasks.chat.turns import Conversation, Turn, is_learned

Span = tuple[int, int]  # of characters

_MARKER = "Qz7Mark"  # letters and digits pass through `tojson` and `trim`
_SURROGATE = re.compile("[\ud800-\udfff]")


class Encoder:
    def __init__(self, template: Template) -> None:
        self.template, self.tokenizer = template, template.tokenizer
        self._stop, self._control = (_any_of(tokens) for tokens in (template.stops, template.control_tokens))
        self._control_ids = set(self.tokenizer.convert_tokens_to_ids(list(template.control_tokens)))
        # A "</s>" in the data is plain text. Until it is tokenized, a Unicode noncharacter replaces its first letter.
        initials = sorted({token[0] for token in template.control_tokens})
        self._escapes = {initial: chr(0xFDD0 + index) for index, initial in enumerate(initials)}
        self._unescapes = {ord(escape): initial for initial, escape in self._escapes.items()}

    def encode(self, conversation: Conversation, notes: set[str]) -> tuple[list[int], list[int]]:
        """Return the token ids and labels of a conversation that ends with a reply, and add warnings to `notes`."""
        turns, tools = _map_texts(list(self.template.fitted(conversation, notes)), self._escape)
        text = self.template.render(turns, tools) + self.template.final_closing
        if _SURROGATE.search(text):
            raise ValueError("the row holds half of a surrogate pair, which is not text.")
        spans = self._find_spans(turns, tools, text, notes)
        ids, offsets = self._tokenize(text)
        starts = [start for start, _ in spans]
        labels: list[int] = []
        for token, (first, last) in zip(ids, offsets, strict=True):
            nearest = bisect_right(starts, last - 1) - 1
            labels.append(token if labels and nearest >= 0 and first < spans[nearest][1] else IGNORED)
        return ids, labels

    def _find_spans(self, turns: list[Turn], tools: Any, text: str, notes: set[str]) -> list[Span]:
        marker = _MARKER
        while marker in text:
            marker += "z"
        marked = [_with_marker(turn, f"{marker}{index}Q") for index, turn in enumerate(turns)]
        pieces = re.split(rf"{marker}(\d+)Q", self.template.render(marked, tools) + self.template.final_closing)
        if "".join(pieces[::2]) != text:
            raise ValueError("the chat template rewrites the text of turns, so the replies cannot be found in it.")
        ends, position = {}, 0  # of each marked turn in `text`
        for piece, index in zip(pieces[::2], pieces[1::2], strict=False):
            ends[int(index)] = position = position + len(piece)
        limits = [*sorted(ends.values()), len(text)]

        spans: list[Span] = []
        prompts: dict[tuple[str, str], str] = {}
        end = 0
        for index, turn in enumerate(turns):
            if turn["role"] != "assistant":
                if index not in ends and turn["content"].strip():
                    raise ValueError(f"the chat template leaves out turn {index + 1}, of the role {turn['role']!r}.")
                continue
            if index - 1 in ends:
                # Rendering once for each kind of turn keeps the time linear in the number of turns.
                kind = turns[index - 1]["role"], _closing_tags(turns[index - 1]["content"])
                if kind not in prompts:
                    prompted = self.template.render(marked[:index], tools, prompting=True)
                    prompts[kind] = prompted.rpartition(f"{marker}{index - 1}Q")[2]
                start, prompt = ends[index - 1], prompts[kind]
                start += shared_length(prompt, text[start : start + len(prompt)])
            else:  # a greeting, or a reply after a reply
                opened = text.find(self.template.opening, end)
                start = end if opened < 0 else opened + len(self.template.opening)
            stop = self._stop.search(text, start, limits[min(bisect_right(limits, start), len(limits) - 1)])
            if stop is None or start < end:
                raise ValueError(f"no token ends the reply in turn {index + 1}, as the chat template writes it.")
            end = stop.end()
            _check_rendered(turn, text[start:end], index, notes)
            if is_learned(turn):
                spans.append((start, end))
        return spans

    def _escape(self, text: str) -> str:
        return self._control.sub(lambda found: self._escapes[found[0][0]] + found[0][1:], text)

    def _tokenize(self, escaped: str) -> tuple[list[int], list[Span]]:
        text = escaped.translate(self._unescapes)
        encoded = self.tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
        if text == escaped:
            return encoded["input_ids"], encoded["offset_mapping"]
        ids: list[int] = []
        offsets: list[Span] = []
        for token, (first, last) in zip(encoded["input_ids"], encoded["offset_mapping"], strict=True):
            typed = token in self._control_ids and text[first:last] != escaped[first:last]
            pieces = self._encode_as_text(text[first:last]) if typed else [token]
            ids += pieces
            offsets += [(first, last)] * len(pieces)
        return ids, offsets

    def _encode_as_text(self, token: str) -> list[int]:
        """Tokenize a special token as plain text. A line break goes first, or SentencePiece would add a space."""
        texts = ["\n", f"\n{token}"]
        alone, both = self.tokenizer(texts, add_special_tokens=False, split_special_tokens=True)["input_ids"]
        return both[len(alone) :]


def _any_of(tokens: set[str]) -> re.Pattern[str]:
    return re.compile("|".join(map(re.escape, sorted(tokens, key=len, reverse=True))))


def _closing_tags(content: str) -> str:
    """Return the end of a text that templates inspect: white space, and a tag such as Qwen's </tool_response>."""
    text = content.rstrip()
    tag = re.search(r"</\w+>$", text[-40:])
    return content[len(text) - (len(tag[0]) if tag else 0) :]


def _with_marker(turn: Turn, marker: str) -> Turn:
    if turn["role"] == "assistant":
        return turn
    content = turn["content"]
    cut = len(content) - len(_closing_tags(content))
    return {**turn, "content": content[:cut] + marker + content[cut:]}


def _check_rendered(turn: Turn, rendered: str, index: int, notes: set[str]) -> None:
    thought, _, said = turn["content"].rpartition("</think>")
    if said.strip() not in rendered:
        if not turn.get("tool_calls"):
            raise ValueError(f"the chat template changes or leaves out the reply in turn {index + 1}.")
        notes.add("The chat template leaves out text that stands beside a tool call, so that text is not learned.")
    if any(call["function"]["name"] not in rendered for call in turn.get("tool_calls", [])):
        raise ValueError(f"the chat template leaves out a tool call in turn {index + 1}.")
    if (turn.get("reasoning_content") or thought.rpartition("<think>")[2]).strip() not in rendered:
        notes.add("The chat template leaves out the reasoning of some replies, so that reasoning is not learned.")


def _map_texts(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, Mapping):
        return {key: _map_texts(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_map_texts(item, change) for item in value]
    return change(value) if isinstance(value, str) else value
