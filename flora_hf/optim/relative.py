"""Relative steps, which the option `relative_lr` turns on, and the rule that chooses their size.

A step moves each entry of a weight by about the learning rate times:

    a compressed matrix        (m/r)^¼ × the root mean square of the entry's row
    any other matrix           the root mean square of the entry's row
    a vector                   the entry itself
    an embedding or a head     the standard deviation in the table's columns × the row's share

So rescaling weights rescales their steps. Rows count one by one, because a fused layer holds queries, keys and values
of very different sizes. A table's do not, because the row of a token that was never trained may be zero. What all its
rows have in common is left out: it changes no probability, and can be several times as large as the rest.

A head's step acts on the logits directly, so most rows get a small share. The few that dominate the gradient get up to
1, or else a model could not learn to write a new token, such as the one that ends its turn.
"""

from typing import Any

import torch
from torch import Tensor

from flora_hf.config import FloraConfig
from flora_hf.optim.adafactor import EPSILON, SMALLEST_SCALE
from flora_hf.optim.layout import sum_dtype, weight_chunks
from flora_hf.optim.rows import Rows
from flora_hf.optim.rule import direction_rank
from flora_hf.optim.shard import Shard
from flora_hf.optim.sketch import Sketch

# These are fitted to runs on Pythia and SmolLM2, of which the smallest had 6 layers and about 20 steps.
SMALLEST_SHARE, COMPRESSION_EXPONENT, RATE = 0.1, 0.25, 0.0225
FEWEST_LAYERS, FEWEST_STEPS = 6, 20


def choose_relative_lr(model_config: Any, steps: int) -> float:
    """The noise of the steps adds up over a model's layers and over a run, so more of either lowers the rate."""
    text_config = model_config.get_text_config() if hasattr(model_config, "get_text_config") else model_config
    if not (layers := getattr(text_config, "num_hidden_layers", None)):
        raise ValueError(
            "FLORA chooses a learning rate from `model.config.num_hidden_layers`, which this model lacks. "
            "Give the option a number, such as relative_lr=1e-3."
        )
    return float(f"{RATE / max(layers, FEWEST_LAYERS) ** 0.5 / max(steps, FEWEST_STEPS) ** (1 / 3):.2g}")


def table_shares(gradient: Tensor | Rows, shard: Shard) -> Tensor:
    """Return each row's squared norm over the norm of all those, with a lower bound, as (..., rows, 1)."""
    values, slots = (gradient.values, gradient.slots) if isinstance(gradient, Rows) else (gradient, None)
    squares = torch.linalg.vector_norm(values, dim=-1, keepdim=True).square_()
    squares = squares if slots is None else squares[slots]
    total = shard.norm(torch.linalg.vector_norm(squares)).clamp_(min=EPSILON)
    return squares.div_(total).clamp_(SMALLEST_SHARE, 1)


def row_scales(weight: Tensor, sketch: Sketch, config: FloraConfig, rule: str, shares: Tensor | None) -> Tensor:
    """Return what multiplies a matrix's step in each row, as (..., rows, 1). A table has its `table_shares`."""
    if shares is not None:
        return shares * _deviation(weight, sketch.shard).clamp_(min=SMALLEST_SCALE)
    spec, dtype, shape = sketch.spec, sum_dtype(weight), (*weight.shape[:-1], 1)
    norms = weight.new_empty(shape, dtype=dtype)
    for chunk in weight_chunks(weight):
        norms[chunk] = torch.linalg.vector_norm(weight[chunk], dim=-1, keepdim=True, dtype=dtype)
    exponent = COMPRESSION_EXPONENT - (0.5 if rule == "orthogonal" else 0)  # that rule's step is √(m/r) long already
    factor = (spec.width / rank) ** exponent if (rank := direction_rank(spec, config)) else 1
    return norms.div_(weight.shape[-1] ** 0.5).clamp_(min=SMALLEST_SCALE).mul_(factor)


def entry_scales(vector: Tensor) -> Tensor:
    return vector.abs().clamp_(min=SMALLEST_SCALE)


def _deviation(table: Tensor, shard: Shard) -> Tensor:
    dtype, rows = sum_dtype(table), table.flatten(0, -2)
    sums = table.new_zeros(table.shape[-1] + 1, dtype=dtype)  # of each column, and of all squares
    for chunk in weight_chunks(rows):
        sums[:-1] += rows[chunk].sum(0, dtype=dtype)
        sums[-1] += torch.linalg.vector_norm(rows[chunk], dtype=dtype).square()
    means = shard.sum(sums) / shard.full_shape[:-1].numel()
    return (means[-1] / table.shape[-1] - means[:-1].square().mean()).clamp_(min=0).sqrt_()
