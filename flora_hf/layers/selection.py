"""Which weights are compressed, along which axis, and at what rank."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence

import torch
from torch import nn
from transformers.pytorch_utils import Conv1D

from flora_hf.compat.modules import plain_name
from flora_hf.config import FloraConfig, Rank
from flora_hf.messages import suggest
from flora_hf.optim.layout import Layout
from flora_hf.optim.sketch import Spec

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)

Uses = list[tuple[str, nn.Module]]  # each name of a weight, with the module that holds it under that name


def output_head(model: nn.Module) -> nn.Module | None:
    try:
        head = model.get_output_embeddings()  # type: ignore[operator]
    except (AttributeError, NotImplementedError):
        return None
    return head if isinstance(head, nn.Module) else None


def output_heads(model: nn.Module) -> set[nn.Module]:
    """Also those of language models inside other modules."""
    return {head for module in model.modules() if (head := output_head(module)) is not None}


def select(model: nn.Module, weights: Collection[nn.Parameter], config: FloraConfig) -> dict[nn.Parameter, Spec]:
    """Decide how to keep each of `weights`."""
    uses: dict[nn.Parameter, Uses] = defaultdict(list)
    for path, module in model.named_modules(prefix="", remove_duplicate=False):
        for name, weight in module.named_parameters(path, recurse=False, remove_duplicate=False):
            uses[weight].append((plain_name(name), module))
    left_out = {weight: uses[weight][0][0] for weight in uses.keys() - set(weights) if weight.requires_grad}
    for index, weight in enumerate(weight for weight in weights if weight not in uses):
        _refuse_if_replaced(weight, left_out)
        uses[weight].append((f"outside the model.{index}", nn.Module()))  # such as a loss's own weights
    for weight in weights:
        _check(weight, uses)

    heads = {part for head in output_heads(model) for part in head.modules()}
    matrices = {weight: uses[weight] for weight in weights if weight.ndim >= 2}
    embeddings = {
        weight
        for weight, found in matrices.items()
        if any(isinstance(module, nn.Embedding | nn.EmbeddingBag) or module in heads for _, module in found)
    }
    candidates = {weight: found for weight, found in matrices.items() if config.embeddings or weight not in embeddings}
    chosen = _targeted(candidates, config.target_modules) | (embeddings if config.embeddings else set())
    return {
        weight: _spec(weight, *uses[weight][0], config, weight in chosen, weight in embeddings) for weight in weights
    }


def _refuse_if_replaced(weight: nn.Parameter, left_out: dict[nn.Parameter, str]) -> None:
    for name in (name for other, name in left_out.items() if other.shape[1:] == weight.shape[1:]):
        raise ValueError(
            f"FLORA was given a parameter of shape {tuple(weight.shape)} that is not in the model, but not the model's "
            f"{name}. Create the optimizer after resizing or replacing layers, or freeze what it should not train."
        )


def _check(weight: nn.Parameter, uses: dict[nn.Parameter, Uses]) -> None:
    if weight.dtype not in (torch.float64, torch.float32, torch.bfloat16, torch.float16):
        raise ValueError(
            f"FLORA cannot train {uses[weight][0][0]}, whose dtype is {weight.dtype}. "
            "Load the model in float32 or bfloat16, or freeze that weight."
        )


def _targeted(candidates: dict[nn.Parameter, Uses], targets: str | Sequence[str] | None) -> set[nn.Parameter]:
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
    weight: nn.Parameter, name: str, module: nn.Module, config: FloraConfig, chosen: bool, is_embedding: bool
) -> Spec:
    layout = Layout.TRANSPOSED if isinstance(module, Conv1D) and weight.ndim == 2 else Layout.PLAIN
    if chosen and isinstance(module, _CONVOLUTIONS) and weight.is_contiguous():
        layout = Layout.FLATTENED
    sides = layout.matrix(torch.empty(weight.shape, device="meta")).shape[-2:]

    def effective(rank: Rank) -> int | None:
        # With a side no longer than the rank, the whole gradient is no larger than a sketch of that side.
        return rank if chosen and rank != "full" and rank < min(sides) else None

    rank, momentum_rank = effective(config.rank), effective(config.momentum_rank or config.rank)
    if config.beta1 is None:
        momentum_rank = None
    if layout is Layout.FLATTENED and rank is None and momentum_rank is None:
        layout, sides = Layout.PLAIN, weight.shape  # factor it as stock Adafactor does
    # Siblings, such as query, key and value, form a family.
    family = name.rpartition(".")[0].rpartition(".")[0]
    return Spec(name, layout, sides[-1] if sides else 1, rank, momentum_rank, family, is_embedding)
