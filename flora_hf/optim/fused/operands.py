"""What a kernel of the fused update is given."""

from typing import NamedTuple

from torch import Tensor


class Operands(NamedTuple):
    """weight[b, i, j] = round(weight[b, i, j] * kept[b, i] + (values[b, i, j mod rank] * rows[b, i]) * columns[b, j])

    The rounding is that of `rounding.py`. All but the weight and the values are contiguous. A kernel also takes
    `rounds_once`: whether the last product and the sum are rounded together, as `addcmul` does on some devices.
    """

    weight: Tensor  # (matrices, rows, width), in bf16
    values: Tensor  # (matrices, rows, rank)
    slots: Tensor | None  # if given, row i of the one matrix has its values in the row slots[i]
    rows: Tensor
    kept: Tensor | None  # None without weight decay
    columns: Tensor
    row_noise: Tensor  # (matrices, rows)
    column_noise: Tensor  # (width,)
