"""An offloaded run beside the same run in memory."""

import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from flora_hf.app.doctor import tiny_models
from flora_hf.app.doctor.tiny_models import flat_weights, relative_error
from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.optimizer import Flora

UPDATES = 3


def home_for(device: torch.device) -> str:
    return "cpu" if device.type in ("cuda", "xpu") else "disk"


def check_offloading(device: torch.device) -> tuple[bool, str]:
    """A card's kernels may add in any order, so two runs in memory say how far apart equal runs can be."""
    original = tiny_models.llama(64 if device.type == "cpu" else 512, 4, 1024)  # large enough for a copy to take time
    away = ["model.embed_tokens", "model.layers", "lm_head"]
    places = {"model.norm": device, "model.rotary_emb": device, **dict.fromkeys(away, home_for(device))}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        original.save_pretrained(folder)
        start, load = flat_weights(original), type(original).from_pretrained
        first, second = (_trained(load(folder).to(device), device) - start for _ in range(2))
        offloaded = load(folder, device_map=places, offload_folder=Path(folder) / "offload")
        if not offloaded.lm_head.weight.is_meta:
            return False, "the device map offloaded nothing"
        error, noise = relative_error(_trained(offloaded, device) - start, first), relative_error(second, first)
    detail = f"{UPDATES} updates differ from those in memory by {error:.1e} (two runs in memory by {noise:.1e})"
    return error <= max(10 * noise, 1e-4), detail


def _trained(model: Any, device: torch.device) -> Tensor:
    enable_checkpointing(model.train())
    optimizer = Flora(model, 1e-3, weight_decay=0.01, rank=16, embeddings=True, chunked_loss=True)
    for update in range(UPDATES):
        for length in (32 + update, 64):
            model(**tiny_models.on(device, tiny_models.rows(model, 1, length))).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
    optimizer.detach()
    return flat_weights(model)
