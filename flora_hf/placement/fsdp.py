"""FSDP2. It reduce-scatters each micro-batch's gradient as usual, and we compress each shard as it arrives."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor, Replicate

from flora_hf.optim.layout import Layout, sum_dtype
from flora_hf.optim.sketch import Estimate, Sketch, Spec, State
from flora_hf.placement.backward import around_backward


class ShardedSketch(Sketch):
    """A sketch that is sharded like its weight, as is its state."""

    weight: DTensor  # type: ignore[assignment]

    def __init__(self, weight: DTensor, spec: Spec) -> None:
        super().__init__(weight, spec)  # type: ignore[arg-type]
        self.parked: Tensor | None = None
        self.is_parked = False
        projected_axis = 0 if spec.layout is Layout.TRANSPOSED else weight.ndim - 1
        axes = {placement.dim for placement in weight.placements if placement.is_shard()}  # type: ignore[attr-defined]
        self._compresses_locally = axes <= {0} and projected_axis != 0

    def park(self) -> None:
        """FSDP adds to `weight.grad` in place, so the sketch waits elsewhere during a backward pass."""
        if not self.is_plain and not self.is_parked:
            self.parked, self.weight.grad, self.is_parked = self.stored, None, True

    def collect(self) -> None:
        if not self.is_parked:
            super().collect()
        elif self.weight.grad is not None:
            arrived, self.weight.grad = self.compress(self.weight.grad), None
            self.parked = arrived if self.parked is None else self.parked.add_(arrived)

    def unpark(self) -> None:
        self.collect()
        if self.parked is not None:
            self.store(self.parked)
        self.parked, self.is_parked = None, False

    def compress(self, gradient: Tensor) -> Tensor:
        assert isinstance(gradient, DTensor)
        if not self.compressed:
            return gradient.to(sum_dtype(self.weight))
        if not self._compresses_locally:
            return self.place("sketch", super().compress(gradient.full_tensor()))
        local, stride = super().compress(gradient.to_local()), torch.empty(self.shape, device="meta").stride()
        return DTensor.from_local(local, gradient.device_mesh, gradient.placements, shape=self.shape, stride=stride)

    @contextmanager
    def opened(self, state: State) -> Iterator[Estimate]:
        assert isinstance(self.stored, DTensor)
        state.update({name: value.full_tensor() for name, value in state.items() if isinstance(value, DTensor)})
        yield Estimate(self.spec.layout.matrix(self.stored.full_tensor()), self.projection)
        state.update({name: self.place(name, value) for name, value in state.items() if isinstance(value, Tensor)})

    @contextmanager
    def gathered(self) -> Iterator[Tensor]:
        """Every process updates the whole of this one weight and keeps its shard, so all agree to the bit."""
        weight = self.weight.full_tensor().detach()
        yield self.spec.layout.matrix(weight)
        self.weight.detach().copy_(self.place("weight", weight))

    def place(self, name: str, value: Tensor) -> Tensor:
        if isinstance(value, DTensor):
            return value.to(self.weight.device)
        mesh = self.weight.device_mesh
        placements = [p if not p.is_shard() or p.dim < value.ndim else Replicate() for p in self.weight.placements]  # type: ignore[attr-defined]
        whole = DTensor.from_local(value.to(self.weight.device).contiguous(), mesh, [Replicate()] * mesh.ndim)
        return whole.redistribute(mesh, placements)


def is_sharded(model: nn.Module) -> bool:
    return any(isinstance(module, FSDPModule) for module in model.modules())


def process_groups(tensors: Iterable[Tensor]) -> list[Any]:
    """The groups over which the first sharded one of `tensors` is spread."""
    return next((tensor.device_mesh.get_all_groups() for tensor in tensors if isinstance(tensor, DTensor)), [])


def reshard(model: nn.Module) -> None:
    """After a forward pass without a backward pass, modules may still hold their gathered weights."""
    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()


def check_supported(model: nn.Module) -> None:
    if any(type(module).__name__ == "FullyShardedDataParallel" for module in model.modules()):
        raise ValueError(FSDP1_REFUSAL)
    sharded = is_sharded(model)
    for name, weight in model.named_parameters():
        if hasattr(weight, "ds_id"):
            raise ValueError(DEEPSPEED_REFUSAL)
        if not isinstance(weight, DTensor):
            continue
        if not sharded or sum(not placement.is_replicate() for placement in weight.placements) > 1:
            raise ValueError(f"{TENSOR_PARALLEL_REFUSAL} ({name} has the placements {weight.placements}.)")
        if weight.to_local().device.type not in (weight.device_mesh.device_type, "meta"):
            raise ValueError("FLORA does not support FSDP's CPU offload. Set fsdp_offload_params: false.")


_WAY_OUT = "Use DDP, or FSDP2 (fsdp_version: 2) for a model that outgrows one device."
FSDP1_REFUSAL = f"FLORA does not support FSDP1, which flattens the weights. {_WAY_OUT}"
DEEPSPEED_REFUSAL = f"FLORA does not support DeepSpeed, which flattens the weights and owns the gradients. {_WAY_OUT}"
TENSOR_PARALLEL_REFUSAL = f"FLORA does not support tensor, context or sequence parallelism. {_WAY_OUT}"


def attach(model: nn.Module, sketches: Mapping[Tensor, Sketch], undo: ExitStack) -> None:
    sharded = [sketch for sketch in sketches.values() if isinstance(sketch, ShardedSketch)]
    units = [module for module in model.modules() if isinstance(module, FSDPModule)]

    def start() -> None:
        for unit in units:  # `no_sync` would keep whole gradients until the window ends
            unit.set_requires_gradient_sync(True, recurse=False)
        for sketch in sharded:
            sketch.park()

    def end() -> None:
        for sketch in sharded:
            sketch.unpark()

    @torch.compiler.disable
    def after_forward(_: nn.Module, __: Any, output: Any) -> None:
        if torch.is_grad_enabled():
            around_backward(output, start, end)

    undo.callback(model.register_forward_hook(after_forward).remove)
