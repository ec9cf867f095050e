"""FSDP2 reduce-scatters each micro-batch's gradient as usual, and we compress each shard as it arrives."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from flora_hf.optim.sketch import Sketch
from flora_hf.placement.backward import around_backward
from flora_hf.placement.sharded import ShardedSketch


def is_sharded(model: nn.Module) -> bool:
    return any(isinstance(module, FSDPModule) for module in model.modules())


def process_groups(tensors: Iterable[Tensor]) -> list[Any]:
    """Return the process groups of the first DTensor among `tensors`, or an empty list."""
    return next((tensor.device_mesh.get_all_groups() for tensor in tensors if isinstance(tensor, DTensor)), [])


def group_device(tensors: Iterable[Tensor], otherwise: torch.device) -> torch.device:
    """Return the device on which those groups communicate. With CPU offload, the tensors are on another."""
    meshes = (tensor.device_mesh for tensor in tensors if isinstance(tensor, DTensor))
    return next((torch.device(mesh.device_type) for mesh in meshes), otherwise)


def reshard(model: nn.Module) -> None:
    """Shard every module again. After a forward pass without a backward pass, it may hold unsharded weights."""
    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()


def check_supported(model: nn.Module) -> None:
    """Refuse FSDP1, DeepSpeed and tensor parallelism."""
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


_WAY_OUT = "Use DDP, or FSDP2 (fsdp_version: 2) for a model that outgrows one device."
FSDP1_REFUSAL = f"FLORA does not support FSDP1, which flattens the weights. {_WAY_OUT}"
DEEPSPEED_REFUSAL = f"FLORA does not support DeepSpeed, which flattens the weights and owns the gradients. {_WAY_OUT}"
TENSOR_PARALLEL_REFUSAL = f"FLORA does not support tensor, context or sequence parallelism. {_WAY_OUT}"


def attach(model: nn.Module, sketches: Mapping[Tensor, Sketch], undo: ExitStack) -> None:
    """Hook `model` so that every backward pass compresses the shards' gradients, until `undo` is closed."""
    sharded = [sketch for sketch in sketches.values() if isinstance(sketch, ShardedSketch)]
    units = [module for module in model.modules() if isinstance(module, FSDPModule)]

    def start() -> None:
        for unit in units:  # `no_sync` would keep unsharded gradients until the optimizer step
            unit.set_requires_gradient_sync(True, recurse=False)
        for sketch in sharded:
            sketch.begin_backward()

    def end() -> None:
        for sketch in sharded:
            sketch.end_backward()

    @torch.compiler.disable
    def after_forward(_: nn.Module, __: Any, output: Any) -> None:
        if torch.is_grad_enabled():
            around_backward(output, start, end)

    undo.callback(model.register_forward_hook(after_forward).remove)
