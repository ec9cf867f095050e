"""Decides which weights are compressed, along which axis, and at what rank."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from transformers.pytorch_utils import Conv1D

from flora_hf.compat.modules import plain_name
from flora_hf.config import FloraConfig, Rank
from flora_hf.messages import suggest
from flora_hf.optim.layout import Layout
from flora_hf.optim.sketch import Spec

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)

Uses = list[tuple[str, nn.Module]]  # each name of a weight, with the module that holds it under that name


def output_heads(model: nn.Module) -> set[nn.Module]:
    """Return the model's output head, and those of any language models inside it."""
    heads = []
    for module in model.modules():
        with suppress(AttributeError, NotImplementedError):
            heads.append(module.get_output_embeddings())  # type: ignore[operator]
    return {head for head in heads if isinstance(head, nn.Module)}


def select(
    model: nn.Module, weights: Collection[nn.Parameter], config: FloraConfig, transposed: Collection[str] | None = None
) -> dict[nn.Parameter, Spec]:
    """Return how to compress each of `weights`, after checking that FLORA can train it.

    `transposed` names the stacked experts whose rows are projected, if a loaded state has settled that.
    """
    uses: dict[nn.Parameter, Uses] = defaultdict(list)
    for path, module in model.named_modules(prefix="", remove_duplicate=False):
        for name, weight in module.named_parameters(path, recurse=False, remove_duplicate=False):
            uses[weight].append((plain_name(name), module))
    left_out = {weight: uses[weight][0][0] for weight in uses.keys() - set(weights) if weight.requires_grad}
    for index, weight in enumerate(weight for weight in weights if weight not in uses):
        _refuse_if_replaced(weight, left_out)
        uses[weight].append((f"outside the model.{index}", nn.Module()))  # such as a loss's own weights
    for weight in weights:
        _check_dtype(weight, uses[weight][0][0])

    heads = {part for head in output_heads(model) for part in head.modules()}
    matrices = {weight: uses[weight] for weight in weights if weight.ndim >= 2}
    tables = heads | {module for module in model.modules() if isinstance(module, nn.Embedding | nn.EmbeddingBag)}
    embeddings = {weight for weight, found in matrices.items() if any(module in tables for _, module in found)}
    candidates = {weight: found for weight, found in matrices.items() if config.embeddings or weight not in embeddings}
    chosen = _targeted(candidates, config.target_modules) | (embeddings if config.embeddings else set())
    return {
        weight: _spec(weight, *uses[weight][0], config, weight in chosen, weight in embeddings, transposed)
        for weight in weights
    }


def _refuse_if_replaced(weight: nn.Parameter, left_out: dict[nn.Parameter, str]) -> None:
    """Refuse a weight outside the model that looks like an earlier version of one that the optimizer lacks."""
    for name in (name for other, name in left_out.items() if other.shape[1:] == weight.shape[1:]):
        raise ValueError(
            f"FLORA was given a parameter of shape {tuple(weight.shape)} that is not in the model, but not the model's "
            f"{name}. Create the optimizer after resizing or replacing layers, or freeze what it should not train."
        )


def _check_dtype(weight: nn.Parameter, name: str) -> None:
    if weight.dtype not in (torch.float64, torch.float32, torch.bfloat16, torch.float16):
        raise ValueError(
            f"FLORA cannot train {name}, whose dtype is {weight.dtype}. "
            "Load the model in float32 or bfloat16, or freeze that weight."
        )


def _targeted(candidates: dict[nn.Parameter, Uses], targets: str | Sequence[str] | None) -> set[nn.Parameter]:
    """Return the candidates that the option `target_modules` selects."""
    if targets is None:
        return set(candidates)
    modules = [
        (name.rpartition(".")[0], module, weight) for weight, uses in candidates.items() for name, module in uses
    ]
    chosen = set()
    for entry in [targets] if isinstance(targets, str) else targets:
        for target in entry.split("|") if re.fullmatch(r"[\w.|-]+", entry) else [entry]:
            found = {weight for name, module, weight in modules if _matches(target, name, module)}
            if not found:
                raise ValueError(
                    f"FLORA option 'target_modules': {target!r} matches no trainable matrix. "
                    f"{suggest(target, {name.rpartition('.')[2] for name, _, _ in modules})} "
                    "Embeddings and the output head only count with embeddings=true."
                )
            chosen |= found
    return chosen


def _matches(target: str, name: str, module: nn.Module) -> bool:
    if target in ("all-linear", "all_linear"):
        return isinstance(module, nn.Linear | Conv1D)
    return bool(target) and (target in name or re.fullmatch(target, name) is not None)


def _spec(
    weight: nn.Parameter,
    name: str,
    module: nn.Module,
    config: FloraConfig,
    chosen: bool,
    is_embedding: bool,
    transposed: Collection[str] | None,
) -> Spec:
    layout = Layout.TRANSPOSED if isinstance(module, Conv1D) and weight.ndim == 2 else Layout.PLAIN
    if chosen and isinstance(module, _CONVOLUTIONS) and weight.is_contiguous():
        layout = Layout.FLATTENED
    sides = layout.matrix_shape(weight.shape)[-2:]

    def effective(rank: Rank) -> int | None:
        # With a side no longer than the rank, the dense gradient is no larger than a sketch of that side.
        return rank if chosen and rank != "full" and rank < min(sides) else None

    rank = effective(config.rank)
    momentum_rank = None if config.beta1 is None else effective(config.momentum_rank or config.rank)
    if layout is Layout.FLATTENED and rank is None and momentum_rank is None:
        layout, sides = Layout.PLAIN, weight.shape  # factor it as transformers' Adafactor does
    if is_expert_stack(weight, module) and (rank or momentum_rank) and _projects_rows(weight, name, transposed):
        layout, sides = Layout.TRANSPOSED, sides[::-1]
    # Layers with one parent, such as query, key and value, share a projection, and so their projected input.
    family = name.rpartition(".")[0].rpartition(".")[0]
    stacks = [other for other in module.parameters(recurse=False) if is_expert_stack(other, module)]
    is_per_expert = weight.ndim >= 2 and any(len(stack) == len(weight) for stack in stacks)
    return Spec(name, layout, sides[-1] if sides else 1, rank, momentum_rank, family, is_embedding, is_per_expert)


def is_expert_stack(weight: Tensor, module: nn.Module) -> bool:
    """Whether this is a matrix for each of several experts."""
    return weight.ndim == 3 and min(weight.shape) > 1 and not isinstance(module, _CONVOLUTIONS)


def _projects_rows(stack: Tensor, name: str, transposed: Collection[str] | None) -> bool:
    """Experts are narrow, so their longer side is projected, which leaves the smaller sketch.

    Under FSDP2 it is always the last axis, because a sharded checkpoint only loads into state of its own shapes.
    """
    if transposed is not None:
        return name in transposed
    return stack.shape[1] > stack.shape[2] and not isinstance(stack, DTensor)
