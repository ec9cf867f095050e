"""Comparing a server with the trained model: the prompt's tokens, the greedy reply, and where it stops."""

from collections.abc import Iterator, Sequence
from itertools import takewhile
from operator import eq
from typing import NamedTuple, Protocol

import torch

from flora_hf.app.export.image_prompts import ImagePrompt
from flora_hf.app.export.prompting import REPLY_TOKENS, Prompting
from flora_hf.app.export.server import Reply, ServerError
from flora_hf.app.tasks.chat.template import shared_length
from flora_hf.app.tasks.chat.turns import Conversation
from flora_hf.app.weights.blockwise import Blockwise
from flora_hf.app.weights.stored import Values
from flora_hf.packing.images import IMAGES, with_images

# Rounding may swap two tokens that are about equally likely. These bound the log of how much likelier the trained
# model finds its own token than the server's.
TIE, MOST_GAP = 0.25, 1.0
NO_CHECK = "--no_check writes the file all the same."
_SHOWN = 40  # characters


class Server(Protocol):
    title: str

    def prompt(self, conversation: Conversation) -> str | list[int]: ...

    def reply(self, text: str, length: int) -> tuple[Reply, int]: ...

    def reply_to_images(self, prompt: ImagePrompt, length: int) -> tuple[Reply, int]: ...


class Difference(NamedTuple):
    text: str
    is_fatal: bool


def prompt_differences(server: Server, prompting: Prompting) -> Iterator[Difference]:
    for title, conversation, is_required in prompting.probes:
        wanted = prompting.prompt(conversation)
        try:
            served = server.prompt(conversation)
        except ServerError as error:
            yield Difference(f"it refuses a conversation with {title}: {error}", is_required)
            continue
        if isinstance(served, list) and served != (ids := prompting.encode(wanted)):
            yield Difference(f"with {title}, {_other_tokens(prompting, served, ids)}", is_required)
        elif isinstance(served, str) and served != wanted:
            at = shared_length(served, wanted)
            own, other = (one[at : at + _SHOWN] for one in (served, wanted))
            yield Difference(f"with {title}, the prompt has {own!r} where training had {other!r}", is_required)


def collect_replies(server: Server, prompting: Prompting) -> tuple[list[Reply], list[Difference]]:
    """The replies to those texts that the server read as training did."""
    replies, differences = [], []
    for text, is_prompt in prompting.starts.items():
        (reply, count), wanted = server.reply(text, REPLY_TOKENS), prompting.encode(text)
        if reply.prompt != wanted:
            differences.append(Difference(_other_tokens(prompting, reply.prompt, wanted), is_prompt))
        elif count != len(wanted):
            differences.append(Difference(f"a text has {count} tokens, and had {len(wanted)} in training", is_prompt))
        else:
            replies.append(reply)
        if passed := prompting.tokenizer.convert_ids_to_tokens([id for id in reply.tokens if id in prompting.stops]):
            differences.append(Difference(f"a reply does not stop at {passed[0]}", True))
    return replies, differences


def collect_image_replies(server: Server, prompting: Prompting) -> tuple[list[Reply], list[Difference]]:
    """A server resizes and frames images in its own way, so only its replies can show that it misreads them."""
    replies, differences = [], []
    for prompt in prompting.image_prompts:
        reply, count = server.reply_to_images(prompt, REPLY_TOKENS)
        replies.append(reply)
        if count != len(prompt.ids):
            text = f"a prompt with images has {count:,} tokens, and had {len(prompt.ids):,} in training"
            differences.append(Difference(text, False))
    return replies, differences


def reply_differences(
    replies: Sequence[Reply],
    prompting: Prompting,
    model: Blockwise,
    values: Values,
    device: torch.device,
    is_exact: bool,
) -> Iterator[Difference]:
    """One for each reply that is not the model's. Quantized weights, which are not `is_exact`, may change some tokens.

    The model reads each reply in one pass, where writing its own would read all weights again for each token.
    """
    with model.running(values, device):
        for prompt, tokens, stopped, images in replies:
            ids = torch.tensor([prompt + tokens], device=device)
            inputs = with_images(model.model, {"input_ids": ids, **({IMAGES: images} if images else {})})
            logits = model.model(**inputs, use_cache=False, logits_to_keep=len(tokens) + 1).logits
            logits = logits[0, -len(tokens) - 1 :].float().cpu()
            chosen = [*tokens, prompting.stops[int(logits[-1, prompting.stops].argmax())]] if stopped else tokens
            best = logits[: len(chosen)].max(1)
            gaps = best.values - logits[range(len(chosen)), chosen]
            gaps = gaps[: _first_twin(prompting, chosen, best.indices.tolist())]
            if (gaps > TIE).any():
                at = int(gaps.argmax())
                own, other = prompting.tokenizer.convert_ids_to_tokens([chosen[at], int(best.indices[at])])
                before = prompting.decode((prompt + tokens)[: len(prompt) + at])[-_SHOWN:]
                text = f"after {before!r} it writes {own!r}, where the trained model writes {other!r}"
                is_far = gaps.max() > MOST_GAP if is_exact else gaps.sum() > MOST_GAP * REPLY_TOKENS
                yield Difference(f"given an image, {text}" if images else text, bool(is_far))


def _first_twin(prompting: Prompting, chosen: Sequence[int], best: Sequence[int]) -> int | None:
    """Where two tokens differ but have the same text, as a letter and its byte do. Ollama reports only the text."""
    for at, pair in enumerate(zip(chosen, best, strict=True)):
        one, other = (prompting.decode([id, id]) for id in pair)  # a lone token may lose its space
        if pair[0] != pair[1] and one == other:
            return at
    return None


def _other_tokens(prompting: Prompting, ids: list[int], wanted: list[int]) -> str:
    at = len([*takewhile(bool, map(eq, ids, wanted))])
    own, other = (prompting.tokenizer.convert_ids_to_tokens(one[at : at + 6]) for one in (ids, wanted))
    return f"the prompt has the tokens {own} where training had {other}"
