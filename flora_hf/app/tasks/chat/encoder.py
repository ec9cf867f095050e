"""From a conversation to its examples.

Replies share one example as long as each prompt continues the text before it. Where it does not, as when a template
drops the reasoning of earlier replies, the next reply starts an example of its own.
"""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from flora_hf.app.files.row_images import RowImage
from flora_hf.app.tasks.batches import IGNORED
from flora_hf.app.tasks.chat.exchanges import Exchange, ExchangeRenderer
from flora_hf.app.tasks.chat.fallbacks import Fallbacks
from flora_hf.app.tasks.chat.reasoning import ReasoningFormat
from flora_hf.app.tasks.chat.stops import Stops
from flora_hf.app.tasks.chat.template import Template, shared_length
from flora_hf.app.tasks.chat.tokens import ChatTokenizer, Tokenizing
from flora_hf.app.tasks.chat.turns import Conversation, is_learned
from flora_hf.app.tasks.images import Images

# An example for each reply repeats the earlier turns, so the tokens grow with the square of the replies. With more
# replies than this, they also share an example if the template only drops an empty block of reasoning from earlier
# replies, or ends them with another token.
FEW_REPLIES = 3


class Tokens(NamedTuple):
    input_ids: list[int]
    labels: list[int]


class Encoder:
    """Tokenizes conversations with the template as it is now. After a change of its defaults, make a new encoder."""

    def __init__(self, template: Template, fallbacks: Fallbacks, stops: Stops, images: Images | None = None) -> None:
        self._fallbacks, self._stops, self._images = fallbacks, stops, images
        self._reasoning = ReasoningFormat(template, fallbacks)
        self._renderer = ExchangeRenderer(template, self._reasoning, stops)
        self._tokenizer = ChatTokenizer(template, stops.tokens, images.processor.control_tokens if images else ())
        self.run = self._tokenizer.run
        self._stop_ids = set(template.tokenizer.convert_tokens_to_ids(list(stops.tokens)))

    def encode(
        self, conversation: Conversation, max_length: int, notes: set[str], images: Sequence[RowImage] = ()
    ) -> Tokenizing[list[Tokens]]:
        """Return the examples of a conversation, up to the first reply beyond `max_length`. Warnings go to `notes`."""
        turns, tools = self._tokenizer.escape(list(self._fallbacks.apply(conversation, notes)))
        is_long = sum(map(is_learned, turns)) > FEW_REPLIES
        examples: list[Tokens] = []
        previous, is_stable = None, False  # whether the previous exchange keeps its tokens in a later prompt
        exchanges = self._renderer.render(turns, tools, notes)
        for exchange in self._with_images([*exchanges], images) if self._images else exchanges:
            gap = self._gap(previous, exchange.prompt, is_long) if previous and is_stable else None
            if gap is None and previous and is_long:
                gap = self._gap_after_empty_blocks(previous, exchange.prompt, notes)
            if gap is None:
                ids = yield from self._tokenizer.encode(exchange.prompt)
                examples.append(Tokens(ids, [IGNORED] * len(ids)))
            else:
                self._extend(examples[-1], (yield from self._tokenizer.encode(gap)))
            ids, is_stable = yield from self._tokenizer.encode_completion(*exchange)
            if not ids or ids[-1] not in self._stop_ids or not self._stop_ids.isdisjoint(ids[:-1]):
                raise ValueError("the tokenizer does not end a reply with exactly one stop token.")
            is_beyond = len(examples[-1].input_ids) >= max_length
            examples[-1].input_ids.extend(ids)
            examples[-1].labels.extend(ids)
            if is_beyond:
                break
            previous = exchange
        if len(examples) > 1:
            notes.add(
                "Some conversations become several examples, because the prompt of a later reply shows the earlier "
                "turns differently. Each reply is learned once."
            )
        return examples

    def _with_images(self, exchanges: list[Exchange], images: Sequence[RowImage]) -> list[Exchange]:
        """Expand the placeholders in the text, as the processor does, since their tokens may merge with others."""
        assert self._images is not None
        if (shown := exchanges[-1].prompt.count(self._images.processor.placeholder)) != len(images):
            raise ValueError(f"the chat template shows {shown} of its {len(images)} images. Move them into user turns.")
        return [one._replace(prompt=self._images.expanded(one.prompt, images)) for one in exchanges]

    def _extend(self, example: Tokens, gap: list[int]) -> None:
        """Append the tokens up to the next reply. The first replaces the stop token, but a stop remains the label."""
        label = gap[0] if gap[0] in self._stop_ids else example.labels[-1]
        example.input_ids[-1:], example.labels[-1:] = gap, [label] + [IGNORED] * (len(gap) - 1)

    def _gap(self, previous: Exchange, prompt: str, is_long: bool) -> str | None:
        """Return the rest of `prompt` from the token that ends the previous reply, if it continues that exchange."""
        text = previous.prompt + self._stops.pattern.sub("", previous.completion)
        ends = self._tokenizer.anchors if is_long else tuple(self._stops.tokens)
        return prompt[len(text) :] if prompt.startswith(text) and prompt.startswith(ends, len(text)) else None

    def _gap_after_empty_blocks(self, previous: Exchange, prompt: str, notes: set[str]) -> str | None:
        """Do as `_gap` does, if earlier replies have only lost their empty blocks of reasoning."""
        earlier, strip = "".join(previous), self._reasoning.empty_block.sub
        shared = shared_length(previous.prompt, prompt)
        start = max(0, *(earlier.rfind(token, 0, shared) for token in self._stops.tokens))
        count = len(self._stops.pattern.findall(earlier, start))
        stop = next(islice(self._stops.pattern.finditer(prompt, start), count - 1, None), None)
        if stop is None or prompt.startswith(earlier):
            return None
        if strip("", earlier[start:]) != strip("", prompt[start : stop.end()]):
            return None
        notes.add(
            f"In conversations with over {FEW_REPLIES} replies, earlier replies keep the empty block of reasoning that "
            "the template would drop, so that one example serves all replies."
        )
        return prompt[stop.start() :]
