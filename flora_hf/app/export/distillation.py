"""Fitting an adapter's factors to the trained model's next-token distribution, on the training rows.

The factors of each matrix only stand for its own change. Fitting lets them make up for one another, and for the parts
that an adapter leaves out.
"""

import inspect
import math
import random
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from accelerate.utils import send_to_device
from torch import Tensor
from tqdm.auto import tqdm

from flora_hf.app.export.change import Change
from flora_hf.app.export.rows import Rows
from flora_hf.app.tasks.batches import IGNORED
from flora_hf.app.weights.blockwise import Blockwise
from flora_hf.compat.bfloat16 import cpu_has_bfloat16, emulates_bfloat16
from flora_hf.packing.images import with_images
from flora_hf.packing.micro_batches import MicroBatch, model_inputs, next_labels

STEP_TOKENS = 512  # also the most positions whose logits are held
MOST_EPOCHS = 4
WARMUP_SHARE = 0.1
_CHUNK_POSITIONS = 32


class Fitting(NamedTuple):
    steps: int
    relative_rate: float  # Adam's learning rate, as a share of the factors' root mean square


SHORT, LONG = Fitting(48, 0.05), Fitting(96, 0.15)


def distill(
    student: Blockwise, factors: Sequence[Tensor], change: Change, runs: Sequence[Rows], fitting: Fitting
) -> None:
    """Change `factors`, which are weights of `student`, in place, unless they only get worse.

    Each run may give an equal share of the tokens.
    """
    device, teacher, order = runs[0].device, runs[0].blank_model(), random.Random(0)
    steps = fitting.steps
    batches = [batch for rows in runs for batch in rows.training(steps * STEP_TOKENS // len(runs), STEP_TOKENS)]
    schedule = [batch for _ in range(MOST_EPOCHS) for batch in order.sample(batches, len(batches))][:steps]

    def divergence(batch: MicroBatch, with_gradients: bool = False) -> Tensor:
        with batch.attention():
            with teacher.running(change.blended, device), _autocast(device):
                wanted = _logits(teacher.model, batch, device)
            with student.running(change.before, device, with_gradients):
                with _autocast(device):
                    own = _logits(student.model, batch, device)
                loss, gradient = kl_divergence(own.detach(), wanted)
                if with_gradients:  # the backward pass needs the weights too
                    own.backward(gradient.div_(STEP_TOKENS))
        return loss

    start = [factor.data for factor in factors]
    for factor in factors:
        factor.data = factor.data.to(device, copy=True)
    # The divergence decides whether fitting helped. The loss of a few held-out rows is too noisy for that.
    compared = [batch for rows in runs for batch in rows.first_held_out(STEP_TOKENS)] or schedule[:1]
    before = sum(map(divergence, compared))
    _minimize(lambda batch: divergence(batch, True), factors, schedule, fitting)
    is_better = sum(map(divergence, compared)) < before
    for factor, values in zip(factors, start, strict=True):
        factor.data = factor.data.cpu() if is_better else values


def kl_divergence(logits: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sum over the positions, and its gradient by `logits`, which takes the memory of `wanted`.

    Autograd would hold several copies of all the logits in fp32.
    """
    total, gradient = logits.new_zeros((), dtype=torch.float32), wanted.to(logits.dtype)
    for chunk in zip(*(one.split(_CHUNK_POSITIONS) for one in (logits, wanted, gradient)), strict=True):
        own, target = (one.float().log_softmax(-1) for one in chunk[:2])
        total += (target.exp() * (target - own).masked_fill_(target == -math.inf, 0)).sum()
        chunk[2].copy_(own.exp() - target.exp())
    return total, gradient


def _minimize(
    backward: Callable[[MicroBatch], Any],
    factors: Sequence[Tensor],
    schedule: Sequence[MicroBatch],
    fitting: Fitting,
) -> None:
    size = math.sqrt(sum(float(one.square().sum()) for one in factors) / sum(one.numel() for one in factors))
    optimizer = torch.optim.Adam(
        [one.requires_grad_() for one in factors], fitting.relative_rate * size, betas=(0.9, 0.99)
    )
    warmup = WARMUP_SHARE * fitting.steps  # few rows give fewer steps, which then stay smaller
    rate = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / warmup, 1 - step / len(schedule)))
    for batch in tqdm(schedule, "Fitting the adapter", leave=False, delay=2, disable=None):
        backward(batch)
        if torch.nn.utils.clip_grad_norm_(factors, 1.0).isfinite():
            optimizer.step()
            rate.step()
        optimizer.zero_grad()
    for factor in factors:
        factor.requires_grad_(False)


def _autocast(device: torch.device) -> AbstractContextManager[Any]:
    """bfloat16 is exact enough for fitting, and several times as fast where the device has instructions for it."""
    is_fast = cpu_has_bfloat16() if device.type == "cpu" else device.type == "cuda" and not emulates_bfloat16(device)
    return torch.autocast(device.type, torch.bfloat16) if is_fast else nullcontext()


def _logits(model: Any, batch: MicroBatch, device: torch.device) -> Tensor:
    """(positions, vocabulary), at the positions that predict a learned token."""
    inputs: dict[str, Any] = with_images(model, send_to_device(model_inputs(batch.inputs), device)) | {
        "use_cache": False
    }
    if model.config.is_encoder_decoder:
        return model(**inputs).logits[inputs["labels"] != IGNORED]
    is_learned = next_labels(inputs.pop("labels")) != IGNORED
    columns = is_learned.any(0).nonzero()[:, 0]
    columns = columns[:: max(1, math.ceil(len(columns) / STEP_TOKENS))]
    if "logits_to_keep" in inspect.signature(type(model).forward).parameters:
        logits = model(**inputs, logits_to_keep=columns).logits
    else:
        logits = model(**inputs).logits[:, columns]
    return logits[is_learned[:, columns]]
