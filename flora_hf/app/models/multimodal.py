"""The parts of a multimodal model that text never reaches, such as its vision tower.

They are taken out of the model while it trains. So no Trainer, optimizer or adapter sees them, and they stay unchanged
and off the device.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from flora_hf.compat import transformers as compat
from flora_hf.compat.tensors import tree_leaves
from flora_hf.lean.blocks import stacks_of
from flora_hf.messages import logger
from flora_hf.placement.offload.discovery import offloaded_by_name


class Absent(nn.Module):
    """Holds the place of a module that was taken out."""

    def forward(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise RuntimeError("This part of the model was taken out, because text does not reach it.")


def unreached_parts(model: Any) -> list[str]:
    """The paths of the modules and weights outside the decoder that a row of text does not use.

    `model` is on the meta device. A copy of it runs on a row, and then again without those parts.
    """
    try:
        trial = _runnable_copy(model)
        used = _weights_used(trial) | {*trial.get_decoder().parameters()}
        paths = list(_unused(trial, used, ""))
        remove_parts(trial, paths)
        _weights_used(trial)
    except Exception as error:  # anyone's model code
        logger.warning(
            f"Could not find out which parts of {type(model).__name__} text reaches, so all of it goes to the device "
            f"({type(error).__name__}: {str(error)[:200]})."
        )
        return []
    return paths


def has_place_for(model: Any, token: int) -> bool:
    """Whether a model on the meta device can read and predict the token. Some keep the later ids for media."""
    head = model.get_output_embeddings()
    try:
        _weights_used(_runnable_copy(model), token)
    except IndexError:
        return False
    except Exception:  # `unreached_parts` reports that the model does not run
        pass
    return head is None or token < head.weight.shape[0]


def remove_parts(model: nn.Module, paths: Sequence[str]) -> None:
    for path in paths:
        owner, _, name = path.rpartition(".")
        parent = model.get_submodule(owner)
        setattr(parent, name, Absent() if isinstance(getattr(parent, name), nn.Module) else None)
    compat.forget_absent_blocks(model)


def take_out_parts(model: nn.Module, paths: Sequence[str], missing: set[str]) -> dict[str, Tensor]:
    """Remove the parts, and return their weights on the CPU, apart from those `missing` from the checkpoint."""
    if not paths:
        return {}
    offloaded = offloaded_by_name(model)
    weights = {
        name: offloaded[name].read() if name in offloaded else values if values.is_meta else values.cpu()
        for name, values in model.state_dict().items()
        if is_below(name, paths) and name not in missing
    }
    remove_parts(model, paths)
    return weights


def is_below(name: str, paths: Sequence[str]) -> bool:
    return any(f"{name}.".startswith(f"{path}.") for path in paths)


def _unused(module: nn.Module, used: set[Tensor], prefix: str) -> Iterator[str]:
    yield from (prefix + name for name, weight in module.named_parameters(recurse=False) if weight not in used)
    for name, child in module.named_children():
        if (weights := {*child.parameters()}) and used.isdisjoint(weights):
            yield prefix + name
        elif not isinstance(child, nn.ModuleList):  # which members of a list run may depend on the tokens
            yield from _unused(child, used, f"{prefix}{name}.")


def _runnable_copy(model: Any) -> Any:
    """A copy without the decoder's blocks. Each weight is a single zero, expanded to its shape."""
    replaced: dict[int, Any] = {}
    for tensor in (*model.parameters(), *model.buffers()):
        zeros = torch.zeros((), dtype=tensor.dtype).expand(tensor.shape)
        replaced[id(tensor)] = nn.Parameter(zeros, False) if isinstance(tensor, nn.Parameter) else zeros
    replaced |= {id(stack): nn.ModuleList() for stack in stacks_of(model.get_decoder())}
    trial = copy.deepcopy(model, replaced).eval()
    for config in (trial.config, trial.config.get_text_config()):
        config.output_router_logits = False  # without blocks there is no router to take a loss from
    return trial


def _weights_used(model: Any, token: int = 0) -> set[Tensor]:
    row = torch.full((1, 2), token)
    with torch.no_grad(), torch.random.fork_rng(devices=[]), _Uses() as uses:
        model(input_ids=row, attention_mask=torch.ones_like(row), use_cache=False)
    return uses.weights


class _Uses(TorchFunctionMode):
    """Notes the weights that tensors are computed from."""

    def __init__(self) -> None:
        super().__init__()
        self.weights: set[Tensor] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is nn.functional.linear and len(args) > 1:  # the product would expand the weight to its full size
            result = args[0].new_zeros(*args[0].shape[:-1], args[1].shape[0])
        else:
            result = func(*args, **kwargs or {})
        if any(isinstance(leaf, Tensor) for leaf in tree_leaves(result)):  # reading a weight's dtype is no use of it
            self.weights.update(leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, nn.Parameter))
        return result
