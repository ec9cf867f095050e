"""The form of step that both update rules give, and that the fused update can add in one pass."""

from dataclasses import dataclass

from torch import Tensor

from flora_hf.optim.layout import Chunk
from flora_hf.optim.projections import Projection


@dataclass(frozen=True)
class ScaledStep:
    """The `Step` ((values * row_scale) A) * column_scale."""

    values: Tensor  # (..., rows, rank); or `Rows`, which is read in chunks like a tensor
    projection: Projection
    row_scale: Tensor | float  # (..., rows, 1)
    column_scale: Tensor | None = None  # (..., width)

    def __call__(self, target: Tensor, chunk: Chunk, scale: Tensor | float) -> None:
        row_scale = self.row_scale[chunk] if isinstance(self.row_scale, Tensor) else self.row_scale
        column_scale = None if self.column_scale is None else self.column_scale[chunk[0]]
        self.projection.add_expanded_(target, self.values[chunk] * (row_scale * scale), column_scale)
