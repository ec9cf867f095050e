"""The Trainer's part in training an offloaded model: early checks, and reading checkpoints a weight at a time."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from flora_hf.placement.held.weight import stored_bytes
from flora_hf.placement.offload import model as offload
from flora_hf.placement.offload.discovery import find_offloaded
from flora_hf.placement.offload.weight import OffloadedWeight
from flora_hf.placement.shards import check_shape, refuse_missing
from flora_hf.trainer.checkpoints import check_space, read_weight, weight_files
from flora_hf.trainer.renamed import Readers, converted


def check_offloading(trainer: Any) -> None:
    args = trainer.args
    if trainer.model is None or not offload.is_offloaded(trainer.model):
        return
    if args.world_size > 1 or args.torch_compile:
        cause = "torch_compile" if args.torch_compile else f"{args.world_size} processes"
        raise ValueError(
            f"FLORA cannot train a model whose device map offloads weights with {cause}. "
            "Use one process without torch_compile, or load the model without a device map."
        )
    _check_computes_on(args.device, trainer.model)


@contextmanager
def training_offloaded(trainer: Any) -> Iterator[None]:
    """Does nothing for a model that is all on its devices. A model from `model_init` is left to the optimizer."""
    args = trainer.args
    if trainer.model is None or trainer.model_init or not offload.is_offloaded(trainer.model):
        yield
        return
    with offload.streaming_weights(trainer.model, args.output_dir):
        if args.save_strategy != "no":
            check_space(Path(args.output_dir), {"a checkpoint": sum(map(stored_bytes, trainer.model.parameters()))})
        yield


def _check_computes_on(device: torch.device, model: nn.Module) -> None:
    if device.type != "cpu" and any(entry.device.type == "cpu" for entry in find_offloaded(model)):
        raise ValueError(
            f"The device map puts nothing on {device}, so the model would train on the CPU. Raise max_memory for the "
            "GPU above the embedding plus the largest layer, or write a map that keeps one module there, such as "
            "the last norm. To train on the CPU, set use_cpu=True."
        )


def restore(trainer: Any, folder: Path) -> bool:
    """Load a checkpoint one weight at a time. Return False if it has no safetensors files."""
    if not (files := weight_files(folder)):
        return False
    readers: Readers = {name: partial(read_weight, file, name) for name, file in files.items()}
    with (
        offload.streaming_weights(trainer.model, trainer.args.output_dir),
        tempfile.TemporaryDirectory(dir=folder.parent) as scratch,
    ):
        targets = trainer.model.state_dict(keep_vars=True)
        named = {tensor for name, tensor in targets.items() if name in files}
        if not (files.keys() <= targets.keys() or named.issuperset(targets.values())):
            readers |= converted(trainer.model, folder, device_map={"": "disk"}, offload_folder=scratch)
        sources = {tensor: readers[name] for name, tensor in targets.items() if name in readers}
        refuse_missing(folder, [name for name, weight in trainer.model.named_parameters() if weight not in sources])
        for tensor, read in sources.items():
            _overwrite(tensor, read(), folder)
    return True


@torch.no_grad()
def _overwrite(tensor: Tensor, values: Tensor, folder: Path) -> None:
    check_shape(tensor, values.shape, folder)
    if isinstance(tensor, OffloadedWeight):
        tensor.fetcher.replace(tensor.address, values.to(tensor.dtype))
    else:
        tensor.copy_(values)
