"""Compares FLORA's sketches and one update with those made from autograd's gradients in float64 on the CPU.

FLORA passes if its error is at most a few times that of the unmodified model, in the same precision on the same device.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flora_hf.app.doctor import tiny_models
from flora_hf.app.doctor.finding import Unavailable
from flora_hf.app.doctor.tiny_models import flat_weights, relative_error, to_cpu_float64
from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.messages import first_line
from flora_hf.optim.gradient import SketchedGradient
from flora_hf.optim.rows import RowGradient
from flora_hf.optimizer import Flora

RANK = 16
LEARNING_RATE = 0.02  # as large as the weights, so that their rounding does not hide the update
ERROR_FACTOR = 3  # how many times the unmodified model's error FLORA's may be
_LOSS_SCALE = 1024.0


class Precision(NamedTuple):
    weights: torch.dtype
    autocast: torch.dtype | None
    floor: float  # an error up to this passes, however small the unmodified model's is


PRECISIONS = {
    "fp32": Precision(torch.float32, None, 1e-4),
    "bf16 weights": Precision(torch.bfloat16, None, 1e-2),
    "bf16 autocast": Precision(torch.float32, torch.bfloat16, 1e-2),
    "fp16 autocast": Precision(torch.float32, torch.float16, 2e-3),
}


class Case:
    """One optimizer step of a small model, accumulated over a padded batch and a single row.

    Without `lean` the options are FLORA's defaults. With it, tied embeddings are compressed too, activations are
    checkpointed, and the single row is long enough to be computed in tiles.
    """

    def __init__(self, lean: bool) -> None:
        self.model = tiny_models.llama(64, 2, 256 if lean else 1024, tied=lean)
        self.options: dict[str, Any] = {"rank": RANK, "embeddings": lean, "chunked_loss": True}
        self.checkpointing = lean
        self.batch_shapes = [(2, 48), (1, 600 if lean else 40)]

    def plain_errors(self, device: torch.device, precision: Precision) -> tuple[float, float]:
        """Return the unmodified model's relative errors: that of its worst gradient, and that of the update."""
        gradients = self._plain_gradients(device, precision)
        worst = max(relative_error(*pair) for pair in zip(gradients, self._exact_gradients, strict=True))
        return worst, relative_error(self._update_from(gradients), self._exact_update)

    def flora_errors(self, device: torch.device, precision: Precision) -> tuple[float, float]:
        """Return FLORA's relative errors: that of its worst sketch, and that of the update."""
        model = self._copy_model(device, precision)
        optimizer = Flora(model, LEARNING_RATE, **self.options)
        scaler = torch.amp.GradScaler(device.type, _LOSS_SCALE, enabled=precision.autocast == torch.float16)
        self._backward(model, device, precision, scaler.scale)
        scaler.unscale_(optimizer)
        errors = [_error(w.grad, exact) for w, exact in zip(model.parameters(), self._exact_gradients, strict=True)]
        scaler.step(optimizer)
        optimizer.detach()
        return max(errors), relative_error(flat_weights(model) - flat_weights(self.model), self._exact_update)

    @cached_property
    def _exact_gradients(self) -> list[Tensor]:
        return self._plain_gradients(torch.device("cpu"), Precision(torch.float64, None, 0))

    @cached_property
    def _exact_update(self) -> Tensor:
        return self._update_from(self._exact_gradients)

    def _plain_gradients(self, device: torch.device, precision: Precision) -> list[Tensor]:
        model = self._copy_model(device, precision)
        self._backward(model, device, precision, lambda loss: loss * _LOSS_SCALE)
        return [to_cpu_float64(weight.grad) / _LOSS_SCALE for weight in model.parameters()]

    def _update_from(self, gradients: list[Tensor]) -> Tensor:
        model = copy.deepcopy(self.model).double()
        optimizer = Flora(model, LEARNING_RATE, **self.options)
        for weight, gradient in zip(model.parameters(), gradients, strict=True):
            weight.grad = gradient.clone()
        optimizer.step()
        optimizer.detach()
        return flat_weights(model) - flat_weights(self.model)

    def _copy_model(self, device: torch.device, precision: Precision) -> Any:
        model = copy.deepcopy(self.model).to(device)
        for weight in model.parameters():  # the rotary frequencies stay in fp32, as `from_pretrained` leaves them
            weight.data = weight.data.to(precision.weights)
        if self.checkpointing:
            enable_checkpointing(model)
        return model

    def _backward(self, model: Any, device: torch.device, precision: Precision, scale: Callable[..., Tensor]) -> None:
        for count, length in self.batch_shapes:
            with torch.autocast(device.type, precision.autocast, enabled=precision.autocast is not None):
                loss = model(**tiny_models.random_batch(model, count, length, device)).loss
            scale(loss).backward()


def _error(gradient: Tensor, expected: Tensor) -> float:
    if isinstance(gradient, RowGradient):  # read it without making it dense, which would change the update's path
        gradient = gradient.rows[..., slice(None), slice(None)]
    elif isinstance(gradient, SketchedGradient):
        gradient, projection = gradient.open_matrix()
        expected = expected @ to_cpu_float64(projection.expand(torch.eye(projection.rank, device=gradient.device))).T
    return relative_error(to_cpu_float64(gradient).view(expected.shape), expected)


def check_precision(cases: list[Case], device: torch.device, precision: Precision) -> tuple[bool, str]:
    """Check that in every case FLORA's errors are small, and close to those of the unmodified model."""
    try:
        plain = np.array([case.plain_errors(device, precision) for case in cases])
    except (RuntimeError, TypeError) as error:
        raise Unavailable(f"the plain model fails too: {first_line(error)}") from error
    flora = np.array([case.flora_errors(device, precision) for case in cases])  # (cases, 2)
    passed = (flora <= np.maximum(precision.floor, ERROR_FACTOR * plain)) & (flora < 0.5)
    (sketches, update), (plain_gradients, plain_update) = flora.max(0), plain.max(0)
    return bool(passed.all()), (
        f"error of the sketches {sketches:.1e} (plain model {plain_gradients:.1e}), "
        f"of the update {update:.1e} ({plain_update:.1e})"
    )
