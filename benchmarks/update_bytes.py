"""Bytes that an optimizer step reads and writes for each bf16 weight, in one block of Llama-3.1-8B's shape.

Each operation counts its tensor arguments and its results once. An argument that is broadcast counts as it is stored.
"""

from contextlib import nullcontext
from typing import Any
from unittest import mock

import torch

from flora_hf import Flora
from flora_hf.compat.tensors import TorchDispatchMode, tree_leaves
from flora_hf.optim.fused import update

WIDTH, KEYS, INNER = 4096, 1024, 14336
SHAPES = [(WIDTH, WIDTH), (WIDTH, KEYS), (WIDTH, KEYS), (WIDTH, WIDTH), (WIDTH, INNER), (WIDTH, INNER), (INNER, WIDTH)]


def stored_bytes(values: Any) -> int:
    tensors = (value for value in tree_leaves(values) if isinstance(value, torch.Tensor))
    return sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)


class Counter(TorchDispatchMode):
    bytes = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if not (func.is_view or name.startswith(("empty", "new_empty", "_unsafe_view"))):
            read = () if name.startswith("new_") or name.endswith("_like") else args[name == "copy_" :]
            self.bytes += stored_bytes((read, result))
        return result


def bytes_per_weight(is_fused: bool) -> float:
    block = torch.nn.ModuleList(torch.nn.Linear(*shape, bias=False, dtype=torch.bfloat16) for shape in SHAPES)
    optimizer, counter, kernel = Flora(block, 1e-4), Counter(), update.checked_kernel(torch.device("cpu"))

    def counted_kernel(operands: Any) -> None:
        counter.bytes += stored_bytes((*operands, operands.weight))
        kernel(operands)

    with mock.patch.object(update, "checked_kernel", return_value=counted_kernel if is_fused and kernel else None):
        for context in (nullcontext(), counter):  # the first step creates the state
            for layer in block:
                layer(torch.randn(2, layer.in_features, dtype=torch.bfloat16)).square().sum().backward()
            counter.bytes = 0
            with context:
                optimizer.step()
            optimizer.zero_grad()
    return counter.bytes / sum(weight.numel() for weight in block.parameters())


if __name__ == "__main__":
    print(f"Plain: {bytes_per_weight(False):.1f} bytes for each weight. Fused: {bytes_per_weight(True):.1f}.")
