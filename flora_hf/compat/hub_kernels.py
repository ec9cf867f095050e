"""The kernels that transformers fetches from the Hub for a model on a GPU, at each `train()` and `eval()`."""

from collections.abc import Collection
from typing import Any

import torch
import transformers
from torch import nn
from transformers.integrations import hub_kernels

from flora_hf.compat.versions import release_of


def are_on_by_default() -> bool:
    return release_of(transformers.__version__) >= (5, 27) and hub_kernels._kernels_enabled()


def models_with_default_kernels(model: nn.Module) -> list[Any]:
    """Those parts of `model` that are on a GPU. A `kernel_config` is the user's own choice."""
    parts = model.modules() if are_on_by_default() else ()
    found: list[Any] = [part for part in parts if vars(part).get("_use_kernels") and part.kernel_config is None]
    return [part for part in found if part.device.type not in ("cpu", "meta")]


def fetch(model: Any, left_out: Collection[str], device: torch.device | None) -> None:
    """Have `model` use the default kernels but those named, and load them now for both of its modes."""
    from kernels import Mode

    defaults = hub_kernels.get_kernel_mapping_transformers()
    mapping: dict[str, Any] = {name: {} if name in left_out else devices for name, devices in defaults.items()}
    model.kernel_config = transformers.KernelConfig(mapping, inherit_mapping=False)
    for is_training in (not model.training, model.training):
        mode = Mode.TRAINING if is_training else Mode.INFERENCE
        model.set_use_kernels(True, mode=mode, device_map=device and {"": device})
