"""Checkpoints in which transformers has renamed or split the weights, as it does for ViT and Mixtral.

The Trainer converts the weights when it saves, but not when it resumes or loads the best model. It then skips them
with a warning (huggingface/transformers#43701). It also warns of a tied weight's second name, which no file holds.
"""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from safetensors.torch import load_file
from transformers import PreTrainedModel

from flora_hf.placement.offload.discovery import offloaded_by_name
from flora_hf.placement.shards import refuse_missing
from flora_hf.trainer.checkpoints import read_weight, weight_files

Readers = dict[str, Callable[[], Any]]


def restore(trainer: Any, folder: Path) -> bool:
    """Load the checkpoint if the Trainer would get it wrong. Return whether it was loaded."""
    model = trainer.accelerator.unwrap_model(trainer.model, keep_torch_compile=False)
    if trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled or not isinstance(model, PreTrainedModel):
        return False  # these are stored under the model's own names
    files = weight_files(folder)
    own = model.state_dict().keys()
    if _restore_by_name(model, files):
        return True
    if files.keys() <= own:
        return False
    weights = {name: read() for name, read in converted(model, folder).items()}
    # Only the file has what the user added to the model.
    weights |= {name: read_weight(files[name], name) for name in (own & files.keys()) - weights.keys()}
    refuse_missing(folder, [name for name, _ in model.named_parameters() if name not in weights])
    model.load_state_dict(weights, strict=False)
    return True


def _restore_by_name(model: Any, files: dict[str, Path]) -> bool:
    """Load files that have every weight, but lack a tied one's second name or hold further ones. Return if they did."""
    own = model.state_dict(keep_vars=True)
    stored = {id(own[name]) for name in files if name in own}
    if files.keys() == own.keys() or any(id(weight) not in stored or weight.is_meta for weight in own.values()):
        return False
    for file in dict.fromkeys(files.values()):
        model.load_state_dict(load_file(file), strict=False)
    return True


def converted(model: Any, folder: Path, **placing: Any) -> Readers:
    """Only `from_pretrained` undoes the conversion, so the weights pass through a second model."""
    dtypes = (weight.dtype for weight in model.parameters() if weight.is_floating_point())
    widest = max(dtypes, key=lambda dtype: dtype.itemsize)
    try:
        loaded, report = type(model).from_pretrained(
            folder,
            config=copy.deepcopy(model.config),
            dtype=model.dtype if placing else widest,
            output_loading_info=True,
            use_kernels=False,
            **placing,
        )
    except TypeError as error:
        raise ValueError(
            f"transformers renamed the weights in {folder}, and reading them takes a {type(model).__name__} that "
            f"builds from its config alone ({error}). Give the class's other arguments defaults."
        ) from error
    readers: Readers = {name: values.detach for name, values in loaded.state_dict().items() if not values.is_meta}
    readers |= {name: entry.read for name, entry in offloaded_by_name(loaded).items()}
    return {name: read for name, read in readers.items() if name not in report["missing_keys"]}
