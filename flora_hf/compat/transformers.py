"""The Trainer's private parts, and the names that differ between its releases."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

NAME = "flora"
CHECKPOINTING = ("activation_checkpointing", "gradient_checkpointing")  # the argument's new name, and its old one


def unsupported_release(missing: str) -> RuntimeError:
    return RuntimeError(
        f"flora-hf relies on {missing}, which transformers {version('transformers')} does not have. "
        "Upgrade flora-hf, or install the version of transformers in its constraints.txt."
    )


def add_optimizer_name(training_args: ModuleType) -> None:
    """Add a member to the closed enum that `TrainingArguments` and `HfArgumentParser` take their choices from."""
    names = getattr(training_args, "OptimizerNames", None)
    if names is None or NAME in names._value2member_map_:
        return  # without the enum, nothing stands in the name's way
    member: Any = str.__new__(names, NAME)
    member._name_, member._value_, member.__objclass__ = NAME.upper(), NAME, names
    # Pickled as a plain string, so that training_args.bin opens without this package.
    member.__reduce_ex__ = lambda protocol: (str, (NAME,))
    type.__setattr__(names, member._name_, member)
    names._member_names_.append(member._name_)
    names._member_map_[member._name_] = names._value2member_map_[NAME] = member


def callbacks(trainer: Any, required: bool) -> list[Any]:
    """The Trainer's own list, in the order of calling."""
    found = getattr(getattr(trainer, "callback_handler", None), "callbacks", None)
    if isinstance(found, list):
        return found
    if required:
        raise unsupported_release("`Trainer.callback_handler.callbacks`")
    return []


@contextmanager
def loading_weights_first_by(trainer: Any, load: Callable[[Path], bool]) -> Iterator[None]:
    """Offer `load` each checkpoint whose weights this Trainer reads. The Trainer reads those that it declines."""
    names = "_load_from_checkpoint", "_load_best_model"
    if not all(hasattr(trainer, name) for name in names):
        raise unsupported_release("`Trainer._load_from_checkpoint` and `Trainer._load_best_model`")
    stock_resume, stock_best = (getattr(trainer, name) for name in names)

    def resume(resume_from_checkpoint: str, *args: Any, **kwargs: Any) -> None:
        if not load(Path(resume_from_checkpoint)):
            stock_resume(resume_from_checkpoint, *args, **kwargs)

    def best() -> None:
        if not load(Path(trainer.state.best_model_checkpoint)):
            stock_best()

    earlier = {name: vars(trainer)[name] for name in names if name in vars(trainer)}
    vars(trainer).update(zip(names, (resume, best), strict=True))
    try:
        yield
    finally:
        for name in names:
            del vars(trainer)[name]
        vars(trainer).update(earlier)


@contextmanager
def once_the_trial_is_set(trainer: Any, context: AbstractContextManager[Any]) -> Iterator[None]:
    """Enter `context` when `train` has copied a trial's values to the arguments, and leave it at the end."""
    if not hasattr(trainer, "_hp_search_setup"):
        raise unsupported_release("`Trainer._hp_search_setup`")
    stock = trainer._hp_search_setup
    with ExitStack() as stack:

        def set_up(trial: Any) -> None:
            stock(trial)
            stack.enter_context(context)

        trainer._hp_search_setup = set_up
        stack.callback(delattr, trainer, "_hp_search_setup")
        yield


def train_in_order_of(trainer: Any, sampler: Any) -> None:
    if not hasattr(trainer, "_get_train_sampler"):
        raise unsupported_release("`Trainer._get_train_sampler`")
    trainer._get_train_sampler = lambda *dataset: sampler


def names_of_argument(name: str) -> list[str]:
    """All that one of the Trainer's arguments has had."""
    old_or_new = [alias for alias in CHECKPOINTING if name.startswith(alias)]
    return [name.replace(old_or_new[0], alias) for alias in CHECKPOINTING] if old_or_new else [name]


def checkpointing_kwargs(args: Any) -> dict[str, Any] | None:
    """The keyword arguments of activation checkpointing, under its old or new name. `None` if it is off."""
    for name in CHECKPOINTING:
        if getattr(args, name, False):
            return getattr(args, f"{name}_kwargs") or {}
    return None


def enable_checkpointing(model: Any) -> None:
    enable: Callable[[], None] = getattr(model, "activation_checkpointing_enable", model.gradient_checkpointing_enable)
    enable()


def joins_weights_to_save(model: Any) -> bool:
    """Whether loading split one stored weight into several, such as query, key and value."""
    return any(len(conversion.target_patterns) > 1 for conversion in getattr(model, "_weight_conversions", None) or ())
