"""The private parts of transformers that we read, and the names that differ between its releases."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import fields
from importlib.metadata import version
from typing import Any

OPTIM_NAME = "flora"  # the value of `optim`
CHECKPOINTING = ("activation_checkpointing", "gradient_checkpointing")  # the argument's new name, and its old one


def unsupported_release(missing: str) -> RuntimeError:
    return RuntimeError(
        f"flora-hf relies on {missing}, which transformers {version('transformers')} does not have. "
        "Upgrade flora-hf, or install the version of transformers in its constraints.txt."
    )


def callbacks(trainer: Any, required: bool) -> list[Any]:
    """The Trainer's own list of callbacks, in the order in which it calls them."""
    found = getattr(getattr(trainer, "callback_handler", None), "callbacks", None)
    if isinstance(found, list):
        return found
    if required:
        raise unsupported_release("`Trainer.callback_handler.callbacks`")
    return []


def checkpointing_option() -> str:
    """The name that the installed Trainer prefers for activation checkpointing."""
    from transformers import TrainingArguments

    return next(name for name in CHECKPOINTING if any(field.name == name for field in fields(TrainingArguments)))


def with_current_names(options: Mapping[str, Any]) -> dict[str, Any]:
    """Trainer options under the names that the installed Trainer prefers. If both names are set, that one wins."""
    current = checkpointing_option()
    (other,) = set(CHECKPOINTING) - {current}
    renamed = {name.replace(other, current): value for name, value in options.items() if name.startswith(other)}
    return renamed | {name: value for name, value in options.items() if not name.startswith(other)}


def checkpointing_kwargs(args: Any) -> dict[str, Any] | None:
    """The keyword arguments of activation checkpointing, under its old or new name. `None` if it is off."""
    for name in CHECKPOINTING:
        if getattr(args, name, False):
            kwargs = getattr(args, f"{name}_kwargs") or {}
            return json.loads(kwargs) if isinstance(kwargs, str) else kwargs  # a flag gives them as JSON
    return None


def enable_checkpointing(model: Any, *args: Any, **options: Any) -> None:
    enable = getattr(model, "activation_checkpointing_enable", None) or model.gradient_checkpointing_enable
    enable(*args, **options)


def joins_weights_to_save(model: Any) -> bool:
    """Whether loading split one stored weight into several, such as query, key and value."""
    return any(len(conversion.target_patterns) > 1 for conversion in getattr(model, "_weight_conversions", None) or ())


def names_when_loaded(model: Any, stored: Iterable[str]) -> dict[str, str]:
    """For each name in a checkpoint, the name that loading gives the weight, whether or not the model has it."""
    return _renamed(model, stored)[0]


def save_under_stored_names(model: Any, stored: Iterable[str]) -> None:
    """Unpacking makes a model forget how its checkpoint's weights were renamed, which saving should undo."""
    model._weight_conversions = _renamed(model, stored)[1]


def under_stored_names(model: Any, weights: dict[str, Any]) -> dict[str, Any]:
    """Rename and split some of a loaded model's weights, as `save_pretrained` does with all of them."""
    from transformers.core_model_loading import revert_weight_conversion

    return dict(revert_weight_conversion(model, weights))


def saves_in_this_process(model: Any, is_main_process: bool) -> bool:
    """Newer releases save in the first process alone, whatever they are told."""
    return bool(getattr(model, "should_save_on_this_rank", bool)(is_main_process))


def names_not_saved(model: Any, weights: Mapping[str, Any]) -> set[str]:
    """Those that `save_pretrained` leaves out, such as the second name of a tied weight."""
    ties = vars(model).get("all_tied_weights_keys", {})
    copies = {name for name, source in ties.items() if name in weights and weights.get(source) is weights[name]}
    return copies | (weights.keys() & {*(model._keys_to_ignore_on_save or ())})


def _renamed(model: Any, stored: Iterable[str]) -> tuple[dict[str, str], list[Any]]:
    from transformers.conversion_mapping import get_model_conversion_mapping
    from transformers.core_model_loading import WeightConverter, WeightRenaming, dot_natural_key, rename_source_key

    conversions, own = get_model_conversion_mapping(model), model.state_dict()
    kinds = [[one for one in conversions if isinstance(one, kind)] for kind in (WeightRenaming, WeightConverter)]
    names = {
        name: rename_source_key(name, *kinds, model.base_model_prefix, own)[0]
        for name in sorted(stored, key=dot_natural_key)
    }
    return names, [conversion for conversion in conversions if conversion.was_used()]


def is_ignored_on_load(model: Any, name: str) -> bool:
    """Whether the model's class expects a weight of this name that it has no place for."""
    return any(re.search(pattern, name) for pattern in model._keys_to_ignore_on_load_unexpected or ())


def unsplit_modules(model: Any) -> list[str]:
    """The classes of the modules that must stay on one device."""
    return list(model._no_split_modules or ())


def forget_absent_blocks(model: Any) -> None:
    """FSDP wraps the classes of blocks that a model lists, and fails if one of them does not occur in it."""
    present = {type(module).__name__ for module in model.modules()}
    model._no_split_modules = present.intersection(model._no_split_modules or ())


def save_checkpoint(trainer: Any) -> None:
    """Write a checkpoint now, as the Trainer does at the end of a step."""
    trainer._save_checkpoint(trainer.model_wrapped, None)
    trainer.callback_handler.on_save(trainer.args, trainer.state, trainer.control)


def load_weights(trainer: Any, checkpoint: str) -> None:
    """Load a checkpoint's weights in place, as the Trainer does with the best one."""
    best, trainer.state.best_model_checkpoint = trainer.state.best_model_checkpoint, checkpoint
    trainer._load_best_model()
    trainer.state.best_model_checkpoint = best
