"""The whole gradient of an input embedding, kept as the rows of the window's tokens. All others are zero."""

import logging
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor

from flora_hf.compat import foreach, tensors
from flora_hf.optim.gradient import SketchedGradient
from flora_hf.optim.layout import Chunk, Layout, sum_dtype
from flora_hf.optim.magnitude import is_scalar
from flora_hf.optim.projections import Identity, Projection

aten = torch.ops.aten

SMALLEST_ENTRIES = 2**16  # a smaller gradient is not worth a stand-in
_SAME_ON_ROWS = (aten.detach, aten.alias, aten.zero_, aten.isnan, aten.isinf, tensors.UNSCALE_ALL, tensors.ZERO_ALL)


@dataclass
class Rows:
    """Reads like the whole gradient, a chunk at a time.

    Each token brings a row, used or not: to count the distinct ones would be to wait for the device.
    """

    values: Tensor  # (1 + tokens, width), of which the first stays zero; or the whole gradient
    slots: Tensor | None  # for each id, its row in `values`; None once `values` is whole

    @property
    def shape(self) -> torch.Size:
        return torch.Size((len(self.values if self.slots is None else self.slots), self.values.shape[1]))

    def __getitem__(self, chunk: Chunk) -> Tensor:
        return self.values[chunk] if self.slots is None else self.values.index_select(0, self.slots[chunk[1]])

    def make_dense(self) -> None:
        if self.slots is not None:
            self.values, self.slots = self.values.index_select(0, self.slots), None

    def make_room(self, ids: Tensor) -> Tensor:
        """Return the row of `values` for each of `ids`."""
        used, count = len(self.values), len(ids)
        if 2 * (used + count) > self.shape[0]:  # growing takes a copy, and the two would outweigh the whole
            self.make_dense()
        if self.slots is None:
            return ids
        self.values = torch.nn.functional.pad(self.values, (0, 0, 0, count))
        known, offered = self.slots[ids], torch.arange(used, used + count, device=ids.device)
        return self.slots.scatter_reduce_(0, ids.long(), torch.where(known > 0, known, offered), "amax")[ids]


class RowGradient(SketchedGradient):
    """Norms, scaling and zeroing act on the rows. Anything else makes the gradient whole first, so it is exact."""

    rows: Rows

    @staticmethod
    def __new__(cls, like: Tensor, rows: Rows, name: str) -> Self:
        self = tensors.make_wrapper(cls, like.shape, like.stride(), dtype=like.dtype, device=like.device)
        self.rows, self.weight_name = rows, name
        self.projection, self.weight_layout = Identity(like.shape[-1]), Layout.PLAIN
        return self

    @classmethod
    def zeros(cls, weight: Tensor, name: str) -> Self:
        values = torch.zeros(1, weight.shape[1], dtype=sum_dtype(weight), device=weight.device)
        return cls(weight, Rows(values, torch.zeros(weight.shape[0], dtype=torch.long, device=weight.device)), name)

    @property
    def sketch(self) -> Tensor:  # type: ignore[override]
        return self.rows.values

    def open_matrix(self) -> tuple[Tensor, Projection]:
        self.rows.make_dense()
        return super().open_matrix()

    def numpy(self, *, force: bool = False) -> Any:
        return self.open_matrix()[0].numpy(force=force)

    def tolist(self) -> Any:
        return self.open_matrix()[0].tolist()

    def _around(self, sketch: Tensor) -> SketchedGradient:
        return RowGradient(self, self.rows if sketch is self.sketch else Rows(sketch, None), self.weight_name)

    def _make_dense_for(self, func: Any) -> None:
        if self.rows.slots is not None and func.overloadpacket is not aten.add_:  # as autograd does for a second use
            _warn_once(self.weight_name, str(func))
        self.rows.make_dense()

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if not _is_same_on_rows(func.overloadpacket, args[1:]):
            tensors.tree_map_only(cls, lambda gradient: gradient._make_dense_for(func), (args, kwargs))
        return SketchedGradient.__torch_dispatch__(func, types, args, kwargs)


foreach.allow_on(RowGradient)


def _is_same_on_rows(operation: Any, others: Any) -> bool:
    if operation in (aten.linalg_vector_norm, tensors.NORM_ALL):
        return others in ((), (2,), (2, None))
    if operation in (aten.mul_, aten.div_, *tensors.SCALE_ALL):
        return all(map(is_scalar, tensors.tree_leaves(others[0])))
    return operation in _SAME_ON_ROWS


@cache
def _warn_once(name: str, operation: str) -> None:
    logging.getLogger("flora_hf").warning(
        f"FLORA keeps only the window's rows of the gradient of {name}, but {operation} needs all of them. "
        "The result is the same, and the gradient takes as much memory as the weight would in fp32."
    )
