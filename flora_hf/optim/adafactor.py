"""Adafactor (Shazeer and Stern, 2018) with the constants of transformers' version, on a compressed gradient.

    V = (1 − t^−0.8) V + t^−0.8 (G² + ε)      kept as row and column means, or in full
    U = D / √V                                shrunk so that its root mean square is at most 1

The direction D is the gradient G or its momentum, under the same projection.
"""

import torch
from torch import Tensor

from flora_hf.compat import foreach
from flora_hf.config import FloraConfig
from flora_hf.optim.layout import Chunk, wide_chunks
from flora_hf.optim.rows import Rows
from flora_hf.optim.rule import Matrix, Step, Traits
from flora_hf.optim.scaled_step import ScaledStep
from flora_hf.optim.shard import Shard
from flora_hf.optim.sketch import State, state_tensor

TRAITS = Traits(shares_work=False, folds_in_cycles=False)  # the paper draws each projection independently
EPSILON = 1e-30
DECAY_EXPONENT = -0.8
SMALLEST_SCALE = 1e-3


def steps(matrices: list[Matrix], config: FloraConfig) -> list[Step]:
    return [(factored_step if config.factored else unfactored_step)(matrix) for matrix in matrices]


def count_step(state: State) -> float:
    """Count one more step, and return t^−0.8, which is the weight of the new squares in the second moment."""
    state["step"] = state.get("step", 0) + 1
    return state["step"] ** DECAY_EXPONENT


def factored_step(matrix: Matrix) -> Step:
    """Update the row and column means of G², and return the step, without forming a tensor of the weight's size."""
    (values, projection), direction, state, share, shard, _ = matrix
    # The rows of an embedding that no token touched are all zero, and are read as one.
    stored, slots = (values.values, values.slots) if isinstance(values, Rows) else (values, None)
    stored_direction = stored if direction is values else direction

    def of_all_rows(by_stored_row: Tensor) -> Tensor:
        return by_stored_row if slots is None else by_stored_row[slots]

    counts = projection.pool(stored.new_ones(projection.width))
    row_sums, column_sums = stored.new_empty(stored.shape[:-1]), stored.new_zeros(*stored.shape[:-2], len(counts))
    for chunk in wide_chunks(stored, len(counts)):
        squares = projection.squares(stored[chunk])
        row_sums[chunk[:2]] = squares @ counts
        column_sums += squares.sum(-2)
    row_means = _update_mean(state, "row_means", of_all_rows(row_sums) / projection.width, share)
    column_sums = shard.sum_over_rows(column_sums)
    column_means = _update_mean(state, "column_means", projection.spread(column_sums) / shard.full_shape[-2], share)

    mean = shard.sum_over_rows(row_means.sum(-1, keepdim=True)) / shard.full_shape[-2]
    row_scale = (row_means / mean).rsqrt_().unsqueeze(-1)
    column_scale = column_means.rsqrt()
    pooled, row_sums = projection.pool(column_scale.square()).unsqueeze(-1), row_sums.unsqueeze(-1)
    for chunk in wide_chunks(stored, len(counts)):
        row_sums[chunk] = projection.squares(stored_direction[chunk]) @ pooled
    row_scale /= _excess([torch.linalg.vector_norm(of_all_rows(row_sums).sqrt_() * row_scale)], shard)
    return ScaledStep(direction, projection, row_scale, column_scale)


def unfactored_step(matrix: Matrix) -> Step:
    """Update a second moment that has the weight's size, and return the step."""
    (values, projection), direction, state, share, shard, _ = matrix
    if "squares" not in state:
        state["squares"] = values[..., :0, :].new_full((*values.shape[:-1], projection.width), EPSILON)
    squares = state["squares"]

    norms = []
    for chunk in wide_chunks(squares):
        squares[chunk].lerp_(projection.expand(values[chunk]).square().add_(EPSILON), share)
        norms.append(torch.linalg.vector_norm(squares[chunk].rsqrt().mul_(projection.expand(direction[chunk]))))
    excess = _excess(norms, shard)

    def step(target: Tensor, chunk: Chunk, scale: Tensor | float) -> None:
        target.addcmul_(projection.expand(direction[chunk]), squares[chunk].rsqrt().mul_(scale / excess))

    return step


def vector_steps(
    gradients: list[Tensor], directions: list[Tensor], states: list[State], shards: list[Shard]
) -> list[Tensor]:
    """Return U for many vectors of one device at once."""
    squares = [state_tensor(state, "squares", gradient) for gradient, state in zip(gradients, states, strict=True)]
    newest = foreach.mul(gradients, gradients)
    foreach.add_(newest, EPSILON)
    foreach.lerp_(squares, newest, [count_step(state) for state in states])
    updates = list(foreach.div(directions, foreach.sqrt(squares)))
    norms = foreach.norm(updates)
    if shards[0].group is not None:
        norms = shards[0].norm(torch.stack(norms)).unbind()
    excess = foreach.div(norms, [shard.full_shape.numel() ** 0.5 for shard in shards])
    foreach.clamp_min_(excess, 1.0)
    foreach.div_(updates, excess)
    return updates


def parameter_scale(weight: Tensor, dtype: torch.dtype, shard: Shard) -> Tensor:
    """Return the weight's root mean square, with a lower bound so that a weight of zeros can move."""
    norms = [torch.linalg.vector_norm(weight[chunk], dtype=dtype) for chunk in wide_chunks(weight)]
    return _root_mean_square(norms, shard).clamp(min=SMALLEST_SCALE)


def _update_mean(state: State, name: str, mean_squares: Tensor, share: Tensor | float) -> Tensor:
    return state_tensor(state, name, mean_squares, EPSILON).lerp_(mean_squares + EPSILON, share)


def _excess(norms: list[Tensor], shard: Shard) -> Tensor:
    """Return the factor by which an update's root mean square exceeds 1, given the norms of its chunks."""
    return _root_mean_square(norms, shard).clamp(min=1.0)


def _root_mean_square(norms: list[Tensor], shard: Shard) -> Tensor:
    return shard.norm(torch.linalg.vector_norm(torch.stack(norms))) / shard.full_shape.numel() ** 0.5
