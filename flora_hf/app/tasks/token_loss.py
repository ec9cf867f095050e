"""A decoder's loss on each row, without ever holding a batch's logits."""

import inspect
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from flora_hf.app.tasks.batches import IGNORED
from flora_hf.app.tasks.task import Scored, Split

CHUNK_VALUES = 2**23  # logits at a time, which take 32 MiB in fp32
FEWEST_POSITIONS = 16  # or else reading the head would cost more than multiplying by it


def perplexity(trainer: Any, split: Split) -> Scored:
    loss = trainer.predict(split.rows).metrics["test_loss"]
    return Scored({"loss": loss, "perplexity": math.exp(min(loss, 700))})


@torch.no_grad()
def row_losses(model: Any, batch: dict[str, Tensor], chunks: bool = True) -> tuple[Tensor, Tensor]:
    """Each row's summed loss, and its number of learned tokens.

    The model is called for a few positions at a time, so whatever it does to its logits, such as capping them, holds.
    """
    targets = batch["labels"][:, 1:]  # of the logits at the same position
    inputs = {name: value for name, value in batch.items() if name != "labels"} | {"use_cache": False}
    counts = (targets != IGNORED).sum(1)
    stock = model.get_base_model() if hasattr(model, "get_base_model") else model
    body = stock.get_decoder()
    if not chunks or body is stock or "logits_to_keep" not in inspect.signature(type(stock).forward).parameters:
        return _summed(model(**inputs).logits[:, :-1], targets), counts
    size = max(FEWEST_POSITIONS, CHUNK_VALUES // (len(targets) * stock.config.get_text_config().vocab_size))
    learned = (targets != IGNORED).any(0).nonzero()[:, 0].cpu()  # an index on the host serves every device
    with _running_once(body):
        sums = [_summed(model(**inputs, logits_to_keep=part).logits, targets[:, part]) for part in learned.split(size)]
    return torch.stack(sums).sum(0), counts


def _summed(logits: Tensor, targets: Tensor) -> Tensor:
    losses = nn.functional.cross_entropy(
        logits.float().flatten(0, 1), targets.flatten().to(logits.device), ignore_index=IGNORED, reduction="none"
    )
    return losses.view(targets.shape).sum(1).to(targets.device)


@contextmanager
def _running_once(module: Any) -> Iterator[None]:
    """Later calls give the first one's result."""
    forward, was_own = module.forward, "forward" in vars(module)
    results: list[Any] = []

    def remembered(*args: Any, **kwargs: Any) -> Any:
        if not results:
            results.append(forward(*args, **kwargs))
        return results[0]

    module.forward = remembered
    try:
        yield
    finally:
        if was_own:
            module.forward = forward
        else:
            del module.forward
