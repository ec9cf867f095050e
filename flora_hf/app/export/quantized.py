"""The weights of a quantized GGUF file under transformers' names, so that its loss can be measured.

llama.cpp's converter renames, splits and reorders a model's rows in a way of its own for each architecture, but keeps
each row's values. So a row is looked up by its values in the unquantized file, and read at that place in the other.
"""

import importlib
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flora_hf.app.weights.saving import row_chunks
from flora_hf.app.weights.stored import Values

_SAMPLED_COLUMNS = 32
_MULTIPLIERS = np.random.default_rng(0).integers(2**63, size=_SAMPLED_COLUMNS, dtype=np.uint64) * 2 + 1


class QuantizedWeights:
    """`values` gave the weights of the file `plain`, which holds its matrices in `dtype`."""

    def __init__(self, values: Values, dtype: torch.dtype, plain: Path, quantized: Path, converter: Path) -> None:
        self._values, self._dtype, self._gguf = values, dtype, _import_gguf(converter)
        smaller = {tensor.name: tensor for tensor in self._gguf.GGUFReader(quantized).tensors}
        changed = [
            one for one in self._gguf.GGUFReader(plain).tensors if one.tensor_type != smaller[one.name].tensor_type
        ]
        self._tensors = [smaller[tensor.name] for tensor in changed]
        by_tensor = [_keys(tensor.data.view(np.uint16).reshape(-1, int(tensor.shape[0]))) for tensor in changed]
        self._starts = np.cumsum([0, *map(len, by_tensor)])
        keys = np.concatenate([np.zeros(0, np.uint64), *by_tensor])
        self._keys, self._rows = np.unique(keys, return_index=True)
        self._was_read = np.zeros(len(self._keys), bool)

    @property
    def is_complete(self) -> bool:
        """Whether the model has read every quantized row. If not, the converter changes the values of some."""
        return bool(self._was_read.all())

    def __call__(self, name: str) -> Tensor:
        weight = self._values(name)
        if weight.ndim < 2 or not len(self._keys):
            return weight
        for is_transposed in (False, True):
            rows = (weight.mT if is_transposed else weight).flatten(0, -2)
            keys = _keys(rows.to(self._dtype).view(torch.int16).numpy().view(np.uint16))
            places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
            if (self._keys[places] == keys).all():
                self._was_read[places] = True
                result = torch.empty_like(rows)
                for chunk in row_chunks(rows):
                    result[chunk] = self._dequantized(self._rows[places[chunk]], rows.shape[1])
                return result.view(weight.mT.shape).mT if is_transposed else result.view(weight.shape)
        return weight

    def _dequantized(self, rows: np.ndarray, width: int) -> Tensor:
        owners, result = np.searchsorted(self._starts, rows, "right") - 1, np.empty((len(rows), width), np.float32)
        for owner in np.unique(owners):
            tensor, own = self._tensors[owner], owners == owner
            packed = tensor.data.reshape(-1, tensor.data.shape[-1])[rows[own] - self._starts[owner]]
            result[own] = self._gguf.quants.dequantize(packed, tensor.tensor_type)
        return torch.from_numpy(result)


def _keys(rows: np.ndarray) -> np.ndarray:
    """A hash of each row's width and of some of its values."""
    columns = np.linspace(0, rows.shape[1] - 1, _SAMPLED_COLUMNS).astype(int)
    return (rows[:, columns] * _MULTIPLIERS).sum(1, dtype=np.uint64) + np.uint64(rows.shape[1])


def _import_gguf(converter: Path) -> Any:
    """The converter uses the package that lies beside it, or else an installed one."""
    sys.path.insert(0, folder := str(converter.with_name("gguf-py")))
    try:
        return importlib.import_module("gguf")
    finally:
        sys.path.remove(folder)
