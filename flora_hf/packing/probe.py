"""Runs a model on a few tokens, to find whether packed rows get the results that they would get alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from flora_hf.compat.allocator import is_out_of_memory
from flora_hf.compat.modules import attention_implementation
from flora_hf.packing.attention import IMPLEMENTATIONS, attending_within_rows
from flora_hf.packing.division import TokenRow
from flora_hf.packing.layout import Layout, Placed
from flora_hf.packing.micro_batches import pack, pad

_LENGTH, _SHARED = 12, 5
# The first row's embeddings are made NaN, which shows the slightest leak. The third row starts as the second does.
_LAYOUT = Layout([Placed(_LENGTH), Placed(_LENGTH), Placed(_LENGTH, _SHARED, source=1)])
# For the typical token's logits. Another shape makes the kernels round otherwise, through all the layers.
_TOLERANCES = {2: 0.1, 4: 2e-4, 8: 2e-4}  # by the bytes of the dtype


class Obstacles(NamedTuple):
    """Why a model's rows cannot be packed, share their start, or be padded in place of packing. None where they can."""

    to_packing: str | None = None
    to_sharing: str | None = None
    to_padding: str | None = None


@torch.no_grad()
def find_obstacles(model: Any, ids: np.ndarray, device: torch.device) -> Obstacles:
    """`ids` are tokens of the data."""
    with unchanged(model, device):
        obstacles = _to_packing(model, ids, device)
        if obstacles.to_packing and not _takes_padding(model.eval(), ids, device):
            return obstacles._replace(to_padding="padding changes its results")
    return obstacles


def has_router_loss(model: Any) -> bool:
    """Such a loss is a mean over the tokens that the attention mask leaves."""
    return bool(getattr(model.config.get_text_config(), "output_router_logits", False))


def _takes_padding(model: Any, ids: np.ndarray, device: torch.device) -> bool:
    long, short = (TokenRow(row, row) for row in np.split(np.resize(ids, 3 * _LENGTH), [2 * _LENGTH]))
    padded = _logits(model, pad([long, short], has_router_loss(model)), device)[1, :_LENGTH]
    return error_of(padded, _logits(model, pad([short]), device)[0]) <= tolerance_of(model, device)


def _to_packing(model: Any, ids: np.ndarray, device: torch.device) -> Obstacles:
    if (name := attention_implementation(model.get_decoder())) not in IMPLEMENTATIONS:
        return Obstacles(f"its attention is {name}, and not {' or '.join(IMPLEMENTATIONS)}")
    tokens = np.resize(ids, (3, _LENGTH))
    tokens[2, :_SHARED] = tokens[1, :_SHARED]
    rows = [TokenRow(row, row) for row in tokens]
    before = _random_state(device)
    alone = _logits(model.train(), pad(rows[1:]), device)
    is_random = not all(map(torch.equal, before, _random_state(device)))
    alone = _logits(model.eval(), pad(rows[1:]), device) if is_random else alone
    try:
        with attending_within_rows(_LAYOUT), model.get_input_embeddings().register_forward_hook(_spoil_first_row):
            _, second, third = _logits(model.eval(), pack(rows, _LAYOUT), device)[0].split(_LAYOUT.own_lengths)
    except Exception as error:  # anyone's model code, given a mask that it may not expect
        if is_out_of_memory(error):
            raise
        return Obstacles(f"its forward does not take packed rows ({type(error).__name__})")
    if second.isnan().any():
        return Obstacles("its layers carry state from one row into the next")
    tolerance = tolerance_of(model, device)
    if not error_of(second, alone[0]) <= tolerance:
        return Obstacles("it gives packed rows other results")
    if not error_of(third, alone[1, _SHARED:]) <= tolerance:
        return Obstacles(to_sharing="the model would then give other results")
    if has_router_loss(model):
        return Obstacles(to_sharing="the router's balancing loss counts each row's tokens")
    return Obstacles(to_sharing="each row draws its own dropout or noise" if is_random else None)


def _logits(model: Any, inputs: dict[str, Tensor], device: torch.device) -> Tensor:
    on_device = {name: value.to(device) for name, value in inputs.items() if name != "labels"}
    return model(**on_device, use_cache=False, return_dict=True).logits.float()


def _spoil_first_row(_: nn.Module, args: Any, embeddings: Tensor) -> Tensor:
    spoiled = embeddings.clone()
    spoiled.view(_LAYOUT.tokens, -1)[:_LENGTH] = torch.nan
    return spoiled


def error_of(logits: Tensor, expected: Tensor) -> float:
    """The median, because rounding may send a single token to another expert."""
    return float(((logits - expected).norm(dim=1) / (expected - expected.mean(1, keepdim=True)).norm(dim=1)).median())


def tolerance_of(model: Any, device: torch.device) -> float:
    is_autocast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    uses_tf32 = device.type == "cuda" and torch.get_float32_matmul_precision() != "highest"
    return _TOLERANCES[2 if is_autocast or uses_tf32 else model.dtype.itemsize]


def _random_state(device: torch.device) -> list[Tensor]:
    on_device = [] if device.type == "cpu" else [torch.get_device_module(device).get_rng_state(device)]
    return [torch.get_rng_state(), *on_device]


@contextmanager
def unchanged(model: nn.Module, device: torch.device) -> Iterator[None]:
    """Leave the modules' modes and the random stream as they were, so that a resumed run goes on alike."""
    modes = {module: module.training for module in model.modules()}
    is_cpu = device.type == "cpu"
    try:
        with torch.random.fork_rng([] if is_cpu else [device], device_type="cuda" if is_cpu else device.type):
            yield
    finally:
        model.train(modes[model])
        for module, is_training in modes.items():
            module.training = is_training
