"""What the patched Trainer calls. Nothing here imports the optimizer until a run asks for FLORA."""

import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from flora_hf.compat import patches
from flora_hf.compat import transformers as compat
from flora_hf.trainer.lookup import current_request, trainers, unwrap


def register() -> None:
    patches.patch_on_import(_around_init, _find_optimizer, _around_train)


@contextmanager
def _around_init(trainer: Any, given: Mapping[str, Any]) -> Iterator[None]:
    with _converting_before_moves(trainer, given):
        yield
    trainers.add(trainer)


def _converting_before_moves(trainer: Any, given: Mapping[str, Any]) -> ExitStack:
    args, callbacks = given.get("args"), [*(given.get("callbacks") or ()), vars(trainer).get("_flora_callback")]
    ours = [callback for callback in callbacks if isinstance(callback, _callback_class())]
    if args is None or not (ours or getattr(args, "optim", None) == compat.OPTIM_NAME):
        return ExitStack()
    config = ours[0].config if ours else None
    if not (config.holds if config else re.search("weight_bits|hold_steps", args.optim_args or "")):
        return ExitStack()
    from flora_hf.trainer.creation import resolve_config
    from flora_hf.trainer.held import converting_before_moves

    return converting_before_moves(trainer, resolve_config(args, config))


def _find_optimizer(args: Any, model: Any) -> tuple[Any, dict[str, Any]] | None:
    trainer, config = current_request.get()
    is_requested = trainer is not None and trainer.args is args
    if args.optim != compat.OPTIM_NAME and not is_requested:
        return None
    from flora_hf.trainer.creation import optimizer_cls_and_kwargs

    return optimizer_cls_and_kwargs(args, model, config if is_requested else None)


@contextmanager
def _around_train(trainer: Any, resume_from_checkpoint: str | bool | None) -> Iterator[str | bool | None]:
    from flora_hf.trainer.checkpoints import checkpoint_to_resume, refuse_flora_checkpoint

    if not _uses_flora(trainer):
        refuse_flora_checkpoint(trainer.args.output_dir, resume_from_checkpoint)
        yield resume_from_checkpoint
        return
    from flora_hf.trainer.training import training_with_flora

    with training_with_flora(trainer):
        yield checkpoint_to_resume(trainer.args.output_dir, resume_from_checkpoint)


def _uses_flora(trainer: Any) -> bool:
    """Nobody can have an instance of one of our classes before its module is imported, so this imports nothing."""
    flora = getattr(sys.modules.get("flora_hf.optimizer"), "Flora", ())
    callback = _callback_class()
    custom_class = (trainer.optimizer_cls_and_kwargs or (None,))[0]
    if isinstance(custom_class, type) and issubclass(custom_class, flora):
        raise ValueError("`optimizer_cls_and_kwargs` cannot build Flora, which needs the model. Use optim='flora'.")
    has_callback = any(isinstance(entry, callback) for entry in compat.callbacks(trainer, required=False))
    return trainer.args.optim == compat.OPTIM_NAME or has_callback or isinstance(unwrap(trainer.optimizer), flora)


def _callback_class() -> Any:
    return getattr(sys.modules.get("flora_hf.trainer.callback"), "FloraCallback", ())
