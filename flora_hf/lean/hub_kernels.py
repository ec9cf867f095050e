"""Which of the Hub's kernels a model trains with. Those of recurrent layers stay, since their plain code is slow."""

from typing import Any

import torch

from flora_hf.compat import hub_kernels
from flora_hf.messages import first_line, logger

# These would displace the lean modules, which fuse the same work and save less for the backward pass.
_ELEMENT_WISE = ("RMSNorm", "SiLU", "GeLU", "GeluTanh", "NewGELU", "FastGELU", "QuickGELU", "rotary_pos_emb")


def settle_kernels(model: Any, lean: bool = True, device: torch.device | None = None) -> None:
    """Fetch the kernels now, or go on without them. `device` is where the model will run, if it is not there yet."""
    try:
        hub_kernels.fetch(model, _ELEMENT_WISE if lean else (), device)
    except Exception as error:  # the network, the cache and the kernel's own code fail in many ways
        model.reset_kernels()
        cause = first_line(error).partition(". ")[0]
        logger.warning(f"The model runs without the Hub's kernels, which is slower, as they did not load: {cause}.")
