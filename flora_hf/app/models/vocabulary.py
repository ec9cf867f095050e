"""Giving a model rows for more tokens, wherever its embedding and its head are kept."""

import copy
from typing import Any

import torch
from torch import Tensor

from flora_hf.compat import accelerate as compat
from flora_hf.placement.offload.discovery import offloaded_by_name

_ROWS_AT_ONCE = 4096


def buildable(config: Any) -> Any:
    """A copy of the config. torch refuses to build an embedding whose padding token lies beyond it."""
    config = copy.deepcopy(config)
    text = config.get_text_config()
    if 0 < getattr(text, "vocab_size", 0) <= (getattr(text, "pad_token_id", None) or 0):
        text.pad_token_id = None
    return config


@torch.no_grad()
def grow_vocabulary(model: Any, size: int) -> None:
    """Give the model at least `size` tokens. Each new row starts as the mean of the old ones."""
    if size <= model.get_input_embeddings().weight.shape[0]:
        return
    before = {name: weight.shape for name, weight in model.named_parameters(remove_duplicate=False)}
    earlier = offloaded_by_name(model)
    model.resize_token_embeddings(size, mean_resizing=False)  # its own means need two fp32 copies on the device
    offloaded = offloaded_by_name(model)
    for name, weight in model.named_parameters():
        if name not in before or weight.shape == before[name]:
            continue
        known = before[name][0]
        if name in offloaded:
            values = with_more_rows(earlier[name].read()[:known], size)
            for slot in offloaded[name].slots:
                compat.write_offloaded(slot.hook, slot.key, values)
        else:
            weight[known:] = _mean_row(weight[:known])


def with_more_rows(rows: Tensor, size: int) -> Tensor:
    return rows if len(rows) == size else torch.cat([rows, _mean_row(rows).expand(size - len(rows), *rows.shape[1:])])


def _mean_row(rows: Tensor) -> Tensor:
    total = torch.stack([part.float().sum(0) for part in rows.split(_ROWS_AT_ONCE)]).sum(0)
    return (total / len(rows)).to(rows.dtype)
