"""Decides whether a weight takes the fused update, and runs it."""

from collections.abc import Callable
from functools import cache, partial
from importlib import import_module

import torch
from torch import Tensor

from flora_hf.compat.probing import unobserved
from flora_hf.messages import first_line, logger
from flora_hf.optim.change import Change
from flora_hf.optim.fused.operands import Operands
from flora_hf.optim.projections import Fold, Identity
from flora_hf.optim.rounding import rounding_noise
from flora_hf.optim.rows import Rows
from flora_hf.optim.scaled_step import ScaledStep

SMALLEST_ENTRIES = 2**16  # smaller weights are not worth building a kernel for


def apply_fused(weight: Tensor, change: Change) -> bool:
    """Apply `change` with the bits of `Change.apply`. Return False, with nothing changed, if that is not possible."""
    step = change.step
    is_plain = type(weight) is Tensor and weight.dtype == torch.bfloat16 and 1 in weight.stride()[-2:]
    if not (is_plain and weight.ndim <= 3 and weight.numel() >= SMALLEST_ENTRIES):
        return False
    if not (isinstance(step, ScaledStep) and isinstance(step.projection, Fold | Identity)):
        return False
    if (isinstance(step.values, Rows) and weight.stride(-1) != 1) or not (kernel := checked_kernel(weight.device)):
        return False
    kernel(_operands(weight, change))
    torch.autograd.graph.increment_version(weight)
    return True


def _operands(weight: Tensor, change: Change) -> Operands:
    step, whole = change.step, (..., slice(None), slice(None))
    assert isinstance(step, ScaledStep)
    assert isinstance(step.projection, Fold | Identity)
    assert change.noise is not None
    *_, height, width = weight.shape

    def by_row(factor: Tensor | float) -> Tensor:
        if not isinstance(factor, Tensor):
            return weight.new_full((weight.shape[:-2].numel(), height), factor, dtype=torch.float32)
        return factor.expand(*weight.shape[:-1], 1).reshape(-1, height).contiguous()

    values, slots = (step.values.values, step.values.slots) if isinstance(step.values, Rows) else (step.values, None)
    columns = step.projection.column_factors(step.column_scale, values)
    return Operands(
        weight if weight.ndim == 3 else weight[None],
        values if values.ndim == 3 else values[None],
        slots,
        by_row(step.row_scale * -change.step_size(whole)),
        by_row(1 - change.rate(whole) * change.decay) if change.decay else None,
        columns.expand(*weight.shape[:-2], width).reshape(-1, width).contiguous(),
        by_row(change.noise[0]),
        change.noise[1],
    )


@cache
def checked_kernel(device: torch.device) -> Callable[[Operands], None] | None:
    """The device's kernel, if it can be built and gives the plain path's bits."""
    try:
        if device.type not in ("cpu", "cuda"):
            raise NotImplementedError(f"there is no kernel for {device.type}")
        update = import_module(f"flora_hf.optim.fused.{device.type}").update
        with unobserved():
            weight, change = _sample(device)
            change.apply(expected := weight.clone())
            for rounds_once in (True, False):
                update(_operands(result := weight.clone(), change), rounds_once)
                if torch.equal(result, expected):
                    return partial(update, rounds_once=rounds_once)
        cause = "its results differ from torch's"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # compilers and drivers fail in many ways
        cause = first_line(error)
    remedy = {"cpu": " It needs a C compiler.", "cuda": " It needs Triton and a C compiler."}.get(device.type, "")
    logger.warning(f"FLORA updates the weights without its fused kernel ({cause}), to the same result.{remedy}")
    return None


def _sample(device: torch.device) -> tuple[Tensor, Change]:
    """A weight that its step nearly cancels, so that the last bits of the sum survive the rounding."""
    generator, (height, width, rank) = torch.Generator().manual_seed(0), (48, 272, 32)
    shapes = (height, rank), (height, 1), (width,)
    values, rows, columns = (
        torch.randn(shape, generator=generator, dtype=torch.float32).to(device) for shape in shapes
    )
    step = ScaledStep(values, Fold(width, rank, "check", device), rows, columns)
    step(weight := values.new_zeros(height, width), (..., slice(None), slice(None)), 0.3)
    return weight.bfloat16(), Change(step, 0.3, 1e-4, None, rounding_noise("check", weight.shape, device))
