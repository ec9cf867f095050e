"""The exact gradient of an uncompressed input embedding, kept as the rows of the tokens seen in this step.

All other rows of that gradient are zero, and they are most of a large vocabulary.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor

from flora_hf.compat import foreach, tensors
from flora_hf.messages import logger
from flora_hf.optim.gradient import SketchedGradient, works_on_sketch
from flora_hf.optim.layout import Chunk, Layout, sum_dtype
from flora_hf.optim.projections import Identity, Projection

aten = torch.ops.aten

SMALLEST_ENTRIES = 2**16  # a smaller gradient is simply kept dense
_EXACT_IN_FLOAT32 = 2**24


@dataclass
class Rows:
    """The rows of a gradient that may be non-zero. Indexing with a chunk gives that chunk of the dense gradient.

    Every token adds a row, even if its id has one already, because counting the distinct ids would synchronize with the
    GPU.
    """

    values: Tensor  # (1 + tokens, width), of which the first row stays zero; or the dense gradient
    slots: Tensor | None  # for each id, its row in `values`; None once `values` is dense

    @property
    def shape(self) -> torch.Size:
        return torch.Size((len(self.values if self.slots is None else self.slots), self.values.shape[1]))

    def __getitem__(self, chunk: Chunk) -> Tensor:
        return self.values[chunk] if self.slots is None else self.values.index_select(0, self.slots[chunk[1]])

    def make_dense(self) -> None:
        if self.slots is not None:
            self.values, self.slots = self.values.index_select(0, self.slots), None

    def reserve(self, ids: Tensor) -> Tensor:
        """Grow `values` so that each of `ids` has a row in it, and return those rows' indices."""
        used, count = len(self.values), len(ids)
        # Growing copies, so from half the rows on the dense gradient is smaller.
        if 2 * (used + count) > min(self.shape[0], _EXACT_IN_FLOAT32):
            self.make_dense()
        if self.slots is None:
            return ids
        self.values = torch.nn.functional.pad(self.values, (0, 0, 0, count))
        known, offered = self.slots[ids], torch.arange(used, used + count, device=ids.device)
        wanted = torch.where(known > 0, known, offered).float()  # before macOS 15, MPS scatters no maximum of int64
        return self.slots.copy_(self.slots.float().scatter_reduce_(0, ids.long(), wanted, "amax"))[ids]


@dataclass
class UsedRows(Rows):
    """For a table with too many rows to keep a slot for each. Here, `slots` has the id of each row of `values`.

    Such a table's rows are looked up on the host, so counting the distinct ids adds no wait that matters.
    """

    height: int

    @classmethod
    def zeros(cls, weight: Tensor, width: int) -> Self:
        values = torch.zeros(0, width, dtype=sum_dtype(weight), device=weight.device)
        return cls(values, values.new_zeros(0, dtype=torch.long), len(weight))

    def make_dense(self) -> None:
        if self.slots is not None:
            dense = self.values.new_zeros(self.height, self.values.shape[1])
            self.values, self.slots = dense.index_copy_(0, self.slots, self.values), None

    def reserve(self, ids: Tensor) -> Tensor:
        if self.slots is None:
            return ids
        known, joined = len(self.slots), torch.cat([self.slots, ids])
        is_traced = tensors.only_memory_counts(joined)  # then all ids count as distinct
        self.slots, places = (joined[: self.height], joined) if is_traced else joined.unique(return_inverse=True)
        grown = self.values.new_zeros(len(self.slots), self.values.shape[1])
        self.values = grown.index_copy_(0, places[:known], self.values)
        return places[known:]


class RowGradient(SketchedGradient):
    """A `.grad` that holds `Rows`. Norms, scaling and zeroing act on them, and anything else makes it dense first."""

    rows: Rows

    @staticmethod
    def __new__(cls, like: Tensor, rows: Rows, name: str, projection: Projection | None = None) -> Self:
        self = tensors.make_wrapper(cls, like.shape, like.stride(), dtype=like.dtype, device=like.device)
        self.rows, self.weight_name = rows, name
        self.projection, self.weight_layout = projection or Identity(like.shape[-1]), Layout.PLAIN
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

    def _with_sketch(self, sketch: Tensor) -> SketchedGradient:
        rows = self.rows if sketch is self.sketch else Rows(sketch, None)
        return RowGradient(self, rows, self.weight_name, self.projection)

    def _make_dense_for(self, func: Any) -> None:
        # Autograd calls `add_` when the weight has a second use, such as a tied head, which deserves no warning.
        if self.rows.slots is not None and func.overloadpacket is not aten.add_:
            _warn_once(self.weight_name, str(func))
        self.rows.make_dense()

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if not (func.overloadpacket in (aten.detach, aten.alias) or works_on_sketch(func.overloadpacket, args[1:])):
            tensors.tree_map_only(cls, lambda gradient: gradient._make_dense_for(func), (args, kwargs))
        return SketchedGradient.__torch_dispatch__(func, types, args, kwargs)


foreach.allow_on(RowGradient)


@cache
def _warn_once(name: str, operation: str) -> None:
    logger.warning(
        f"FLORA keeps the gradient of {name} only for the tokens of this step, but {operation} needs all its rows. "
        "The result is the same, and the gradient takes as much memory as the weight would in fp32."
    )
