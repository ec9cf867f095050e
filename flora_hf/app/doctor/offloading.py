"""Compares a run with offloaded weights with the same run in memory."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from flora_hf.app.doctor import tiny_models
from flora_hf.app.doctor.tiny_models import flat_weights, random_batch, relative_error
from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.optimizer import Flora

UPDATES = 3


def offload_target(device: torch.device) -> str:
    """Return where offloaded weights are stored when `device` computes, as a `device_map` spells it."""
    return "cpu" if device.type in ("cuda", "xpu") else "disk"


def check_offloading(device: torch.device) -> tuple[bool, str]:
    """Check that offloading does not change what is learned.

    A GPU's kernels may add in any order, so the tolerance comes from the difference between two runs in memory.
    """
    # On a GPU the model is wide enough for copies to take time, so that a missing wait for one would show.
    original = tiny_models.llama(64 if device.type == "cpu" else 512, 4, 1024)
    modules = ["model.embed_tokens", "model.layers", "lm_head"]
    device_map = {"model.norm": device, "model.rotary_emb": device, **dict.fromkeys(modules, offload_target(device))}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        original.save_pretrained(folder)
        start, load = flat_weights(original), partial(type(original).from_pretrained, use_kernels=False)
        first, second = (_train(load(folder).to(device), device) - start for _ in range(2))
        offloaded = load(folder, device_map=device_map, offload_folder=Path(folder) / "offload")
        if not offloaded.lm_head.weight.is_meta:
            return False, "the device map offloaded nothing"
        error, noise = relative_error(_train(offloaded, device) - start, first), relative_error(second, first)
    detail = f"{UPDATES} updates differ from those in memory by {error:.1e} (two runs in memory by {noise:.1e})"
    return error <= max(10 * noise, 1e-4), detail


def _train(model: Any, device: torch.device) -> Tensor:
    """Take a few optimizer steps, and return all weights as one vector."""
    enable_checkpointing(model.train())
    optimizer = Flora(model, 1e-3, weight_decay=0.01, rank=16, embeddings=True, chunked_loss=True)
    for update in range(UPDATES):
        tiny_models.train_step(model, optimizer, [random_batch(model, 1, n, device) for n in (32 + update, 64)])
    optimizer.detach()
    return flat_weights(model)
