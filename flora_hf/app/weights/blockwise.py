"""Running a model with one block's weights in memory at a time.

Offloading's `Fetcher` is for training. It would hold the next block too, and on a CPU copy each weight that PEFT sets.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from flora_hf.app.models.building import build_on_meta
from flora_hf.app.plan.offloading import units_of
from flora_hf.app.weights.stored import StoredModel, Values
from flora_hf.compat.accelerate import set_tensor
from flora_hf.lean.forward_override import ForwardOverride


class Blockwise:
    """A model whose weights get their values from a function, when their block is about to run.

    Until then each is one NaN, expanded to its shape. Unlike a meta tensor, that lets PEFT add real adapters.

    Attributes:
        model: The model, in evaluation mode.
        names: The name of each weight that gets its values from the function. Others keep their own.
    """

    def __init__(self, stored: StoredModel, dtype: torch.dtype, config: Any = None) -> None:
        self.model = model = build_on_meta(config or stored.config, stored.kind, dtype).eval()
        self._paths = [path for unit in units_of(model) for path in unit.paths]
        model.name_or_path = stored.name
        loaded, placeholders = dict(stored.model.named_parameters(remove_duplicate=False)), {}
        self.names: dict[Tensor, str] = {}
        for name, weight in list(model.named_parameters(remove_duplicate=False)):
            if weight not in placeholders:  # loading keeps some weights in fp32, whatever the model's dtype
                own = torch.float32 if loaded[name].dtype == torch.float32 != stored.dtype else weight.dtype
                placeholders[weight] = nn.Parameter(_placeholder(weight.shape, own, "cpu"), requires_grad=False)
                self.names[placeholders[weight]] = name
            self._put(name, placeholders[weight])
        for name, buffer in list(model.named_buffers(remove_duplicate=False)):
            values = stored.model.get_buffer(name)
            self._put(name, (stored.read(name) if values.is_meta else values).to(buffer.dtype, copy=True))
        self._current: list[tuple[Tensor, Tensor]] = []  # each weight that is in memory, with what it held before

    def _put(self, name: str, tensor: Tensor) -> None:
        owner, _, attribute = name.rpartition(".")
        set_tensor(self.model.get_submodule(owner), attribute, tensor)

    @contextmanager
    def running(self, values: Values, device: torch.device, with_gradients: bool = False) -> Iterator[None]:
        """Inside, the model can be called. Weights that need gradients must be on the device already."""
        blocks = [self.model.get_submodule(path) for path in self._paths]
        by_block = [[one for one in block.parameters() if one.ndim >= 2 and not one.requires_grad] for block in blocks]
        streamed = {weight for weights in by_block for weight in weights}
        with ExitStack() as stack, torch.set_grad_enabled(with_gradients):
            for name, buffer in list(self.model.named_buffers(remove_duplicate=False)):
                self._put(name, buffer.to(device))
            for weight in streamed & self.names.keys():
                weight.data = _placeholder(weight.shape, weight.dtype, device)
            resident = [weight for weight in self.model.parameters() if weight not in streamed]
            stack.callback(_put_back, self._fill(resident, values, device))
            stack.callback(self._release)
            for block, weights in zip(blocks, by_block, strict=True):
                load = partial(self._load, weights, values, device)
                stack.enter_context(block.register_forward_pre_hook(load))
                if with_gradients:
                    stack.callback(_Recomputed(block, load).remove)
            yield

    def _load(self, weights: Sequence[Tensor], values: Values, device: torch.device, *_: Any) -> None:
        """A block stays until another needs its place, because the head runs once for each chunk of tokens."""
        if [*map(id, weights)] != [id(weight) for weight, _ in self._current]:
            self._release()
            self._current = self._fill(weights, values, device)

    def _fill(self, weights: Sequence[Tensor], values: Values, device: torch.device) -> list[tuple[Tensor, Tensor]]:
        before = [(weight, weight.data) for weight in weights]
        for weight in weights:
            own = values(self.names[weight]) if weight in self.names else weight.data
            weight.data = own.to(device).to(weight.dtype).contiguous()
        return before

    def _release(self) -> None:
        _put_back(self._current)
        self._current = []


class _Recomputed(ForwardOverride):
    """Gradient checkpointing, which loads the block's weights again for the backward pass."""

    def __init__(self, block: nn.Module, load: Callable[[], None]) -> None:
        super().__init__(block)
        self._load = load

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        def forward(*inputs: Any) -> Any:
            self._load()
            return self.original(*inputs, **kwargs)

        return checkpoint(forward, *args, use_reentrant=False)


def _put_back(earlier: Sequence[tuple[Tensor, Tensor]]) -> None:
    for weight, data in earlier:
        weight.data = data


def _placeholder(shape: torch.Size, dtype: torch.dtype, device: Any) -> Tensor:
    return torch.full((), math.nan if dtype.is_floating_point else 0, dtype=dtype, device=device).expand(shape)
