"""What images add to a micro-batch. It is computed from the config, since a vision tower cannot run without values.

The decoder is traced as for text, with the images' tokens among its own. The tower and the projector run before it.
"""

import math
from typing import Any

import torch
from torch import Tensor

from flora_hf.app.plan.workload import Workload

# The settings that say how many patches along each side make one token, or the inverse of that.
_MERGING = (
    "spatial_merge_size", "merge_size", "scale_factor", "pooling_kernel_size", "downsample_factor", "downsample_ratio",
    "pixel_shuffle_ratio",
)  # fmt: skip
# Tensors of the tower's width: those that a block holds at once, and those that it saves for a backward pass.
_IN_A_BLOCK, _ROTATING_IN_FP32, _SAVED_BY_A_BLOCK = 4, 6, 10


def run_tower(model: Any, workload: Workload) -> Tensor:
    """Allocate and free the tower's temporaries, and return a tensor as large as what outlasts the forward pass."""
    assert workload.images is not None
    config, vision = model.config, model.config.vision_config
    tokens = math.ceil(workload.tokens * workload.images.tokens / workload.seq_len)
    patches, size = tokens * _patches_per_token(config), model.dtype.itemsize
    width = _first(vision, "embed_dim", "hidden_size", "mm_embed_dim")
    inner = _first(vision, "intermediate_size") or 4 * width
    layers = _first(vision, "depth", "num_hidden_layers")

    pixels = 3 * _first(vision, "patch_size") ** 2 * (_first(vision, "temporal_patch_size") or 1)
    outputs = 1 + len(getattr(vision, "deepstack_visual_indexes", None) or ())
    features = 3 * (patches * width + tokens * config.get_text_config().hidden_size) * outputs
    states = layers * width * hasattr(config, "vision_feature_layer")  # such a model asks for those of all layers
    kept = size * (features + patches * (pixels + states))
    in_a_block = patches * (_IN_A_BLOCK * width * size + max(3 * inner * size, _ROTATING_IN_FP32 * width * 4))
    if workload.images.trains_vision:
        saved = patches * (_SAVED_BY_A_BLOCK * width + 2 * inner) * size
        checkpointed = math.ceil(layers / workload.every_n_layers) if workload.checkpointing else 0
        kept += (layers - checkpointed) * saved + checkpointed * patches * width * size
        in_a_block = patches * inner * size + (saved if checkpointed else 0)  # the rest of it is saved
    result = torch.empty(kept, dtype=torch.uint8)
    torch.empty(in_a_block, dtype=torch.uint8)
    return result


def _patches_per_token(config: Any) -> int:
    vision = config.vision_config
    if tokens := _first(config, "mm_tokens_per_image"):
        return (_first(vision, "image_size") // _first(vision, "patch_size")) ** 2 // tokens
    side = _first(config, *_MERGING) or _first(vision, *_MERGING) or 1
    return round(max(side, 1 / side) ** 2)


def _first(config: Any, *names: str) -> Any:
    """The first of these settings that the config has, or 0. Of a height and a width, it is the height."""
    value = next(filter(None, (getattr(config, name, None) for name in names)), 0)
    return value[0] if isinstance(value, list | tuple) else value
