"""Every change that this package makes to transformers. `docs/extending.md` lists them, each with its reason.

A function that returns an `ExitStack` has already made its change, and closing the stack undoes it. Each checks that
its target still exists. This module imports nothing heavy, so that `import flora_hf` stays fast.
"""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from types import ModuleType
from typing import Any

from flora_hf.compat.import_hooks import after_import
from flora_hf.compat.transformers import OPTIM_NAME, unsupported_release

Function = Callable[..., Any]

_SAVES_BY_BLOCK = "_flora_saves_by_block"
_attention_wrappers: list[Function] = []


def patch_on_import(around_init: Function, find_optimizer: Function, around_train: Function) -> None:
    """Make `optim="flora"` work, as soon as transformers loads the modules concerned.

    Args:
        around_init: Given a new Trainer and its arguments by name, it returns the context in which `__init__` runs.
        find_optimizer: Is asked `(args, model)` before the Trainer's own lookup, and returns `None` to decline.
        around_train: Given `(trainer, resume_from_checkpoint)`, it returns the context in which `train` runs. The
            context yields the checkpoint to resume from.
    """
    patch_trainer = functools.partial(_patch_trainer_class, around_init, find_optimizer, around_train)
    for name, patch in (("training_args", _add_optimizer_name), ("trainer", patch_trainer)):
        after_import(f"transformers.{name}", patch)


def _add_optimizer_name(training_args: ModuleType) -> None:
    """Add a member to the closed enum that `TrainingArguments` and `HfArgumentParser` take their choices from."""
    names = getattr(training_args, "OptimizerNames", None)
    if names is None or OPTIM_NAME in names._value2member_map_:
        return  # without the enum, any name is accepted
    member: Any = str.__new__(names, OPTIM_NAME)
    member._name_, member._value_, member.__objclass__ = OPTIM_NAME.upper(), OPTIM_NAME, names
    # Pickled as a plain string, so that training_args.bin opens without this package.
    member.__reduce_ex__ = lambda protocol: (str, (OPTIM_NAME,))
    type.__setattr__(names, member._name_, member)
    names._member_names_.append(member._name_)
    names._member_map_[member._name_] = names._value2member_map_[OPTIM_NAME] = member


def _patch_trainer_class(around_init: Function, find_optimizer: Function, around_train: Function, module: Any) -> None:
    kind = module.Trainer
    original_init, original_lookup, original_train = kind.__init__, kind.get_optimizer_cls_and_kwargs, kind.train

    @functools.wraps(original_init)
    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        names = list(inspect.signature(original_init).parameters)[1:]
        with around_init(self, dict(zip(names, args, strict=False)) | kwargs):
            original_init(self, *args, **kwargs)

    @functools.wraps(original_lookup)
    def look_up(args: Any, model: Any = None) -> tuple[Any, dict[str, Any]]:
        return find_optimizer(args, model) or original_lookup(args, model)

    @functools.wraps(original_train)
    def train(self: Any, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        context = around_train(self, resume_from_checkpoint)
        if (args[0] if args else kwargs.get("trial")) is None:
            with context as checkpoint:
                return original_train(self, checkpoint, *args, **kwargs)
        with _enter_once_the_trial_is_set(self, context):
            return original_train(self, resume_from_checkpoint, *args, **kwargs)

    kind.__init__, kind.get_optimizer_cls_and_kwargs, kind.train = __init__, staticmethod(look_up), train


def _enter_once_the_trial_is_set(trainer: Any, context: AbstractContextManager[Any]) -> ExitStack:
    """Enter `context` only after a hyperparameter search has set its trial's values, which may choose FLORA."""

    def set_up(original: Function, trial: Any) -> None:
        original(trial)
        stack.enter_context(context)

    stack = _wrap(trainer, "_hp_search_setup", set_up)
    return stack


def wrap_optimizer_lookup(trainer: Any, look_up: Function) -> ExitStack:
    """Have one Trainer call `look_up(original, args, model)` to find its optimizer."""
    return _wrap(trainer, "get_optimizer_cls_and_kwargs", look_up)


def before_scheduler(trainer: Any, prepare: Callable[[int], None]) -> ExitStack:
    """Call `prepare` with the steps of the run, once this Trainer has an optimizer and before it makes a scheduler."""

    def create(original: Function, num_training_steps: int, *args: Any, **kwargs: Any) -> Any:
        prepare(num_training_steps)
        return original(num_training_steps, *args, **kwargs)

    return _wrap(trainer, "create_scheduler", create)


def before_move(trainer: Any, prepare: Function) -> ExitStack:
    """Call `prepare(model, device)` before this Trainer moves a model to its device."""

    def move(original: Function, model: Any, device: Any) -> None:
        prepare(model, device)
        original(model, device)

    return _wrap(trainer, "_move_model_to_device", move)


def around_checkpoints(trainer: Any, context: Callable[[], AbstractContextManager[Any]]) -> None:
    """Have one Trainer write each checkpoint inside `context()`, from now on."""

    def save(original: Function, *args: Any, **kwargs: Any) -> Any:
        with context():
            return original(*args, **kwargs)

    if "_save_checkpoint" not in vars(trainer):
        _wrap(trainer, "_save_checkpoint", save)


def load_weights_with(trainer: Any, load: Callable[[Path], bool]) -> ExitStack:
    """Offer `load` each checkpoint whose weights this Trainer reads. If it returns False, the Trainer reads them."""

    def resume(original: Function, resume_from_checkpoint: str, *args: Any, **kwargs: Any) -> None:
        if not load(Path(resume_from_checkpoint)):
            original(resume_from_checkpoint, *args, **kwargs)

    def load_best(original: Function) -> None:
        if not load(Path(trainer.state.best_model_checkpoint)):
            original()

    with _wrap(trainer, "_load_from_checkpoint", resume) as stack:
        stack.enter_context(_wrap(trainer, "_load_best_model", load_best))
        return stack.pop_all()


def around_loss(trainer: Any, context: Callable[[Any], AbstractContextManager[Any]]) -> ExitStack:
    """Have one Trainer compute each loss inside `context(model)`."""

    def compute_loss(original: Function, model: Any, *args: Any, **kwargs: Any) -> Any:
        with context(model):
            return original(model, *args, **kwargs)

    return _wrap(trainer, "compute_loss", compute_loss)


def scale_loss(trainer: Any, factor: float) -> ExitStack:
    """With a factor of 0, the loss may be the NaN that a mean over no tokens gives."""

    def compute_loss(original: Function, *args: Any, **kwargs: Any) -> Any:
        loss = original(*args, **kwargs)
        return (loss if factor else loss.nan_to_num()) * factor

    return _wrap(trainer, "compute_loss", compute_loss)


def clip_as_on_one_mesh(trainer: Any, is_on_one_mesh: Callable[[Any], bool]) -> ExitStack:
    """Have one Trainer clip in its usual way if `is_on_one_mesh(model)`, whatever the types of the gradients are."""
    if not hasattr(trainer, "_has_mixed_mesh_grads"):  # this transformers has no other way
        return ExitStack()
    is_on_one_mesh = functools.cache(is_on_one_mesh)  # the Trainer asks in every step
    return _wrap(trainer, "_has_mixed_mesh_grads", lambda asks, model: not is_on_one_mesh(model) and asks(model))


def set_train_sampler(trainer: Any, sampler: Any) -> ExitStack:
    return _wrap(trainer, "_get_train_sampler", lambda *_: sampler)


def set_save_defaults(model: Any, **defaults: Any) -> None:
    """Give one model's `save_pretrained` other default arguments, until `reset_save_defaults`."""

    def save(original: Function, *args: Any, **kwargs: Any) -> Any:
        return original(*args, **defaults | kwargs)

    _save_in_small_shards(model, save)


def _save_in_small_shards(model: Any, save: Function) -> None:
    def quietly(*args: Any, **kwargs: Any) -> Any:
        with warnings.catch_warnings():  # the warning is about shards of 50 GB
            warnings.filterwarnings("ignore", "Attempting to save a model with offloaded modules")
            return save(*args, **kwargs)

    _wrap(model, "save_pretrained", quietly)


def reset_save_defaults(model: Any) -> None:
    del model.save_pretrained


def save_by_block(model: Any, save: Function) -> None:
    """Have one model call `save(original, ...)` in place of `save_pretrained`. It reads the weights one by one."""
    _save_in_small_shards(model, save)
    setattr(model, _SAVES_BY_BLOCK, True)


def save_also(model: Any, weights: Mapping[str, Any]) -> ExitStack:
    """Have one model's `save_pretrained` write these weights with its own."""

    def save(original: Function, *args: Any, state_dict: Any = None, **kwargs: Any) -> Any:
        own = model.state_dict(keep_vars=hasattr(model, _SAVES_BY_BLOCK)) if state_dict is None else state_dict
        return original(*args, state_dict={**own, **weights}, **kwargs)

    return _wrap(model, "save_pretrained", save)


def call_after_kernels_change(model: Any, action: Callable[[], None], undo: ExitStack) -> None:
    """Call `action` after transformers resets the `forward` of norms, as it does at each `train()` and `eval()`."""

    def change(original: Function, *args: Any, **kwargs: Any) -> Any:
        result = original(*args, **kwargs)
        action()
        return result

    for module in model.modules():
        for name in ("set_use_kernels", "reset_kernels"):
            if hasattr(type(module), name) and name not in vars(module):
                undo.enter_context(_wrap(module, name, change))


def wrap_model_functions(file: Any, names: Iterable[str], wrapper: Function) -> ExitStack:
    """Have a model's layers call `wrapper(original, ...)` in place of these functions of its modeling file."""
    with ExitStack() as stack:
        for name in names:
            stack.enter_context(_wrap(file, name, wrapper))
        return stack.pop_all()


def wrap_attention(attend: Function) -> ExitStack:
    """Have all models call `attend(function, module, query, ...)` for attention.

    Of several, the earliest is called first, and its `function` leads to the next.
    """
    from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS as functions

    def look_up(original: Function, *args: Any, **kwargs: Any) -> Function:
        function = original(*args, **kwargs)
        for wrapper in reversed(_attention_wrappers):
            function = functools.partial(wrapper, function)
        return function

    undo = ExitStack() if _attention_wrappers else _wrap(functions, "get_interface", look_up)
    _attention_wrappers.append(attend)
    undo.callback(_attention_wrappers.remove, attend)
    return undo


def innermost(attention: Function) -> Function:
    """The function that the model asked for, under those of `wrap_attention`."""
    return innermost(attention.args[0]) if isinstance(attention, functools.partial) and attention.args else attention


def wrap_masks(implementations: Iterable[str], make_mask: Function) -> ExitStack:
    """Have all models call `make_mask(original, ...)` for the masks of these implementations of attention."""
    from transformers.masking_utils import ALL_MASK_ATTENTION_FUNCTIONS as masks

    wrapped = {name: functools.partial(make_mask, masks[name]) for name in implementations}
    return replace(masks, _local_mapping=masks._local_mapping | wrapped)


def wrap_training_step(trainer: Any, step: Function) -> ExitStack:
    """Have one Trainer call `step(original, model, inputs, ...)` for each batch."""
    return _wrap(trainer, "training_step", step)


def unwrapped(function: Any) -> Any:
    """The function that was there before this module changed it."""
    return unwrapped(vars(function)["__wrapped__"]) if isinstance(function, _Wrapped) else function


def assume_no_row_is_packed() -> ExitStack:
    """Keep transformers from building a mask of tokens × tokens, as it would for fake positions it cannot read."""
    from transformers import masking_utils

    return _wrap(masking_utils, "find_packed_sequence_indices", lambda *_, **__: None)


def replace(owner: Any, **values: Any) -> ExitStack:
    """Set attributes of an object, a class or a module."""
    undo = ExitStack()
    for name, value in values.items():
        if name in vars(owner):
            undo.callback(setattr, owner, name, vars(owner)[name])
        else:
            undo.callback(vars(owner).pop, name, None)
        setattr(owner, name, value)
    return undo


def _wrap(owner: Any, name: str, wrapper: Function) -> ExitStack:
    """Make `owner.name(...)` call `wrapper(original, ...)`. `owner` is one object or module, never a class."""
    if not hasattr(owner, name):
        raise unsupported_release(f"`{getattr(owner, '__name__', type(owner).__name__)}.{name}`")
    return replace(owner, **{name: _Wrapped(owner, name, wrapper)})


class _Wrapped:
    def __init__(self, owner: Any, name: str, wrapper: Function) -> None:
        functools.update_wrapper(self, original := getattr(owner, name), updated=())
        self._place, self._call = (owner, name), functools.partial(wrapper, original)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._call(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, self._place  # a copy of the owner gets its class's own method
