"""The orthogonal update, which gives every direction of a sketch the same length, as Muon does for dense gradients.

    v = (1 − t^−0.8) v + t^−0.8 (mean of C² in each row)
    U = D / √v                            D is the sketch C, or its momentum
    U = U (UᵀU + ε ‖UᵀU‖ I)^−½            the symmetric root: any other would rotate the projection's columns
    U = U / (root mean square of each row)

The step is √(m/r) U A. It moves in only r of m directions, and the factor takes it as far in each as a dense step with
a root mean square of 1 would go. So one learning rate suits every rank, and the uncompressed weights too. Embeddings
and output heads do not get the factor.
"""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from flora_hf.compat import foreach
from flora_hf.config import FloraConfig
from flora_hf.optim.adafactor import EPSILON
from flora_hf.optim.layout import row_chunks
from flora_hf.optim.roots import exact_products, inverse_roots
from flora_hf.optim.rule import Matrix, Step, Traits
from flora_hf.optim.scaled_step import ScaledStep
from flora_hf.optim.sketch import state_tensor

TRAITS = Traits(shares_work=True, folds_in_cycles=True)


def steps(matrices: list[Matrix], config: FloraConfig) -> list[Step]:
    """Return the step of each matrix. Their inverse roots are computed in one batch."""
    first = matrices[0]
    with exact_products(first.direction.device):
        grams = [_gram(matrix.direction, v) for matrix, v in zip(matrices, _row_means(matrices), strict=True)]
        counts, stack = [len(gram) for gram in grams], first.shard.sum_over_rows(torch.cat(grams))
        del grams
        return [_step(*pair) for pair in zip(matrices, inverse_roots(stack).split(counts), strict=True)]


def _row_means(matrices: list[Matrix]) -> list[Tensor]:
    """Update and return v for each matrix."""
    newest = [torch.linalg.vector_norm(matrix.gradient.values, dim=-1) for matrix in matrices]
    foreach.mul_(newest, newest)
    foreach.div_(newest, matrices[0].gradient.projection.rank)
    foreach.add_(newest, EPSILON)
    running = [state_tensor(each.state, "row_means", new, EPSILON) for each, new in zip(matrices, newest, strict=True)]
    shares: list[Any] = [matrix.share for matrix in matrices]
    foreach.lerp_(running, newest, shares)
    return running


def _gram(direction: Tensor, row_means: Tensor) -> Tensor:
    """Return UᵀU, as (matrices, rank, rank)."""
    v, rank = row_means.unsqueeze(-1), direction.shape[-1]
    parts = ((direction[chunk] / v[chunk]).mT @ direction[chunk] for chunk in row_chunks(direction))
    return reduce(Tensor.add_, parts).view(-1, rank, rank)


def _step(matrix: Matrix, root: Tensor) -> Step:
    """Overwrite the sketch with U. Its rows are normalised last, so dividing them by √v would change nothing."""
    values, projection = matrix.gradient
    root = root.view(*values.shape[:-2], *root.shape[-2:])
    for chunk in row_chunks(values):
        rows = matrix.direction[chunk] @ root
        torch.div(rows, torch.linalg.vector_norm(rows, dim=-1, keepdim=True).clamp_(EPSILON**0.5), out=values[chunk])
    return ScaledStep(values, projection, (projection.rank if matrix.is_embedding else projection.width) ** 0.5)
