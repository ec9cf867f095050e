"""The parts of a multimodal model that images reach: its vision tower, and the projector into the decoder."""

import re
from itertools import dropwhile
from typing import Any

from torch import nn

from flora_hf.app.models.configs import is_multimodal
from flora_hf.app.models.multimodal import is_below, unreached_parts
from flora_hf.lean.blocks import stacks_of

_SOUND = re.compile("audio|speech|sound|talker|token2wav|code2wav")
_FROZEN = "flora_frozen_parts"


def has_vision(config: Any) -> bool:
    return is_multimodal(config) and getattr(config, "vision_config", None) is not None


def parts_for_sound(model: Any) -> list[str]:
    """The paths of what neither text nor images reach. `model` is on the meta device."""
    return [path for path in unreached_parts(model) if _SOUND.search(path)]


def tower_parts(model: Any) -> list[str]:
    """The paths of the vision tower without the projector. None if the patches go straight to a projector."""
    tower = model.get_encoder(modality="image")
    if {*model.get_decoder().parameters()} & (own := {*tower.parameters()}):
        return []
    path = next(path for path, module in model.named_modules() if module is tower)
    known = own | {*model.get_decoder().parameters(), *model.get_output_embeddings().parameters()}
    if any(weight not in known and not _SOUND.search(name) for name, weight in model.named_parameters()):
        return [path]
    # With nothing between the tower and the decoder, the projector is what the tower has after its blocks.
    stack = next(stacks_of(tower), None)
    children = dict(tower.named_children())
    projector = [*dropwhile(lambda name: stack not in children[name].modules(), children)][1:]
    loose = [name for name, _ in tower.named_parameters(recurse=False)]
    return [f"{path}.{name}" for name in (*children, *loose) if name not in projector]


def freeze_tower(model: Any) -> list[str]:
    """Return the paths of what was frozen."""
    paths = vars(model)[_FROZEN] = tower_parts(model)
    for name, weight in model.named_parameters():
        if is_below(name, paths):
            weight.requires_grad_(False)
    # For checkpointing, transformers would make the tower's patches need a gradient, and so keep its activations.
    model.enable_input_require_grads = model.get_decoder().enable_input_require_grads
    return paths


def frozen_parts(model: nn.Module) -> list[str]:
    return vars(model).get(_FROZEN, [])
