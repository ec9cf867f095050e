"""One window of training on fake tensors, with every allocation counted."""

import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Literal
from unittest import mock

import numpy as np
import torch
from torch import Tensor, nn
from transformers.optimization import Adafactor

from flora_hf.compat import transformers as compat
from flora_hf.compat.tensors import READ_ON_HOST, FakeTensor, MemoryOnlyMode, TorchDispatchMode, tree_leaves
from flora_hf.config import FloraConfig
from flora_hf.models.lora import add_lora
from flora_hf.optim.gradient import SketchedGradient
from flora_hf.optimizer import Flora
from flora_hf.plan.methods import Method
from flora_hf.plan.skeleton import move_to_fake_cpu


@dataclass(frozen=True)
class Workload:
    batch_size: int
    seq_len: int
    target_len: int
    checkpointing: bool
    device: Literal["cpu", "gpu"]


class Allocations(TorchDispatchMode):
    """The bytes alive after each operation."""

    def __init__(self, existing: Iterable[Tensor]) -> None:
        super().__init__()
        self.live = 0
        self._history: list[int] = []
        self._known: weakref.WeakSet[Any] = weakref.WeakSet(tensor.untyped_storage() for tensor in existing)

    def take_history(self) -> list[int]:
        history, self._history = self._history, []
        return history

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if SketchedGradient in types:
            return NotImplemented  # it comes back as operations on the sketch
        if func is READ_ON_HOST and isinstance(args[0], FakeTensor):
            return False if args[0].dtype == torch.bool else 1  # no layer is dropped, and all gradients are finite
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if (
                isinstance(tensor, Tensor)
                and not tensor.is_meta
                and (storage := tensor.untyped_storage()) not in self._known
            ):
                self._known.add(storage)
                self._born(storage)
        self._history.append(self.live)
        return result

    def _born(self, storage: torch.UntypedStorage) -> None:
        self.live += storage.nbytes()
        weakref.finalize(storage, self._free, storage.nbytes())

    def _free(self, size: int) -> None:
        self.live -= size


def trace(model: Any, method: Method, workload: Workload) -> np.ndarray:
    """Bytes of weights, gradients and state, then of all else at the peak of each phase of a window.

    `model` is on the meta device, and is used up. Each phase's peak is linear in the depth; their maximum does not.
    """
    if method.lora_rank:
        with torch.device("meta"):
            model = add_lora(model, method.lora_rank)
    if workload.checkpointing:
        compat.enable_checkpointing(model)
    with MemoryOnlyMode(allow_non_fake_inputs=True), _kernels_of(workload.device):
        move_to_fake_cpu(model.train())
        tensors, batch = [*model.parameters(), *model.buffers()], _batch(model.config, workload)
        with Allocations([*tensors, *batch.values()]) as allocations:
            optimizer = _optimizer(model, method)
            model(**batch, use_cache=False).loss.backward()
            allocations.take_history()
            # With the gradients of the first in place, the second micro-batch is like all later ones.
            loss = model(**batch, use_cache=False).loss
            forward = allocations.take_history()
            loss.backward()
            backward = allocations.take_history()
            gradients = _bytes(getattr(w.grad, "sketch", w.grad) for w in model.parameters() if w.grad is not None)
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            step = allocations.take_history()
        state = _bytes(value for values in optimizer.state.values() for value in values.values())
    middle = len(backward) // 2
    peaks = [max(forward), max(backward[:middle]), max(backward[middle:]), max(step) - state]
    return np.array([_bytes(tensors), gradients, state, *(peak - gradients for peak in peaks)], dtype=np.int64)


def _bytes(values: Iterable[Any]) -> int:
    return sum(value.nbytes for value in values if isinstance(value, Tensor))


def _batch(config: Any, workload: Workload) -> dict[str, Tensor]:
    lengths = {
        "input_ids": workload.seq_len,
        "labels": workload.target_len if config.is_encoder_decoder else workload.seq_len,
    }
    return {name: torch.zeros(workload.batch_size, length, dtype=torch.long) for name, length in lengths.items()}


def _optimizer(model: nn.Module, method: Method) -> torch.optim.Optimizer:
    """As the stock Trainer builds it."""
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    if method.optim == "flora":
        return Flora(model, config=FloraConfig.from_optim_args(f"{method.optim_args},chunked_loss=true"))
    if method.optim == "adafactor":
        return Adafactor(weights, lr=1e-3, scale_parameter=False, relative_step=False)
    return torch.optim.AdamW(weights, fused=True)


@contextmanager
def _kernels_of(device: str) -> Iterator[None]:
    """Fake GPU tensors cannot run a backward pass without a GPU, so pick the CPU kernels that keep what a GPU's do."""
    attend = nn.functional.scaled_dot_product_attention

    def fused_attention(*args: Any, **kwargs: Any) -> Tensor:
        return attend(*args, **{**kwargs, "dropout_p": 0.0})

    def masking_dropout(input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
        return torch.native_dropout(input, p, True)[0] if training and p else input

    with ExitStack() as patches:
        if device == "gpu":
            patches.enter_context(mock.patch.object(nn.functional, "scaled_dot_product_attention", fused_attention))
            patches.enter_context(mock.patch.object(nn.functional, "dropout", masking_dropout))
        yield
