"""Sketches and one update, beside autograd's gradients in float64 on the CPU.

FLORA may be a few times as far from those as the plain model is in the same precision, on the same device.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flora_hf.app.doctor import tiny_models
from flora_hf.app.doctor.finding import Unavailable, first_line
from flora_hf.app.doctor.tiny_models import exact, flat_weights, relative_error
from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.optim.gradient import SketchedGradient
from flora_hf.optim.rows import RowGradient
from flora_hf.optimizer import Flora

RANK = 16
RATE = 0.02  # as large as the weights, so that their rounding does not hide the update
LEEWAY = 3
_LOSS_SCALE = 1024.0


class Precision(NamedTuple):
    weights: torch.dtype
    autocast: torch.dtype | None
    floor: float  # an error that is fine, however small the plain model's is


PRECISIONS = {
    "fp32": Precision(torch.float32, None, 1e-4),
    "bf16 weights": Precision(torch.bfloat16, None, 1e-2),
    "bf16 autocast": Precision(torch.float32, torch.bfloat16, 1e-2),
    "fp16 autocast": Precision(torch.float32, torch.float16, 2e-3),
}


class Errors(NamedTuple):
    sketches: float  # of the worst weight
    update: float


class Case:
    """A window of a padded batch, and of a row that is long enough to be run in tiles."""

    def __init__(self, lean: bool) -> None:
        """`lean` compresses tied embeddings, and checkpoints. Otherwise these are the defaults."""
        self.model = tiny_models.llama(64, 2, 256 if lean else 1024, tied=lean)
        self.options: dict[str, Any] = {"rank": RANK, "embeddings": lean, "chunked_loss": True}
        self.checkpointing = lean
        self.batches = [tiny_models.rows(self.model, 2, 48), tiny_models.rows(self.model, 1, 600 if lean else 40)]

    def plain_errors(self, device: torch.device, precision: Precision) -> Errors:
        gradients = self._plain_gradients(device, precision)
        worst = max(relative_error(*pair) for pair in zip(gradients, self._gradients, strict=True))
        return Errors(worst, relative_error(self._update_from(gradients), self._update))

    def flora_errors(self, device: torch.device, precision: Precision) -> Errors:
        model = self._placed(device, precision)
        optimizer = Flora(model, RATE, **self.options)
        scaler = torch.amp.GradScaler(device.type, _LOSS_SCALE, enabled=precision.autocast == torch.float16)
        for loss in self._losses(model, device, precision):
            scaler.scale(loss).backward()
        scaler.unscale_(optimizer)
        errors = [_error(w.grad, expected) for w, expected in zip(model.parameters(), self._gradients, strict=True)]
        scaler.step(optimizer)
        optimizer.detach()
        return Errors(max(errors), relative_error(flat_weights(model) - flat_weights(self.model), self._update))

    @cached_property
    def _gradients(self) -> list[Tensor]:
        return self._plain_gradients(torch.device("cpu"), Precision(torch.float64, None, 0))

    @cached_property
    def _update(self) -> Tensor:
        return self._update_from(self._gradients)

    def _plain_gradients(self, device: torch.device, precision: Precision) -> list[Tensor]:
        model = self._placed(device, precision)
        for loss in self._losses(model, device, precision):
            (loss * _LOSS_SCALE).backward()
        return [exact(weight.grad) / _LOSS_SCALE for weight in model.parameters()]

    def _update_from(self, gradients: list[Tensor]) -> Tensor:
        model = copy.deepcopy(self.model).double()
        optimizer = Flora(model, RATE, **self.options)
        for weight, gradient in zip(model.parameters(), gradients, strict=True):
            weight.grad = gradient.clone()
        optimizer.step()
        optimizer.detach()
        return flat_weights(model) - flat_weights(self.model)

    def _placed(self, device: torch.device, precision: Precision) -> Any:
        model = copy.deepcopy(self.model).to(device)
        for weight in model.parameters():  # the rotary frequencies stay in fp32, as `from_pretrained` leaves them
            weight.data = weight.data.to(precision.weights)
        if self.checkpointing:
            enable_checkpointing(model)
        return model

    def _losses(self, model: Any, device: torch.device, precision: Precision) -> Iterator[Tensor]:
        for batch in self.batches:
            with torch.autocast(device.type, precision.autocast, enabled=precision.autocast is not None):
                loss = model(**tiny_models.on(device, batch)).loss
            yield loss


def _error(gradient: Tensor, expected: Tensor) -> float:
    if isinstance(gradient, RowGradient):  # read without making it whole, so that the update takes its usual way
        gradient = gradient.rows[..., slice(None), slice(None)]
    elif isinstance(gradient, SketchedGradient):
        gradient, projection = gradient.open_matrix()
        expected = expected @ exact(projection.expand(torch.eye(projection.rank, device=gradient.device))).T
    return relative_error(exact(gradient).view(expected.shape), expected)


def check_precision(cases: list[Case], device: torch.device, precision: Precision) -> tuple[bool, str]:
    try:
        plain = [case.plain_errors(device, precision) for case in cases]
    except (RuntimeError, TypeError) as error:
        raise Unavailable(f"the plain model fails too: {first_line(error)}") from error
    ours = [case.flora_errors(device, precision) for case in cases]
    pairs = [pair for both in zip(ours, plain, strict=True) for pair in zip(*both, strict=True)]
    holds = all(error <= max(precision.floor, LEEWAY * allowed) and error < 0.5 for error, allowed in pairs)
    worst, usual = (Errors(*map(max, zip(*errors, strict=True))) for errors in (ours, plain))
    return holds, (
        f"error of the sketches {worst.sketches:.1e} (plain model {usual.sketches:.1e}), "
        f"of the update {worst.update:.1e} ({usual.update:.1e})"
    )
