"""What surrounds every `Trainer.train()`: the one mechanism behind the flag, the callback and the subclasses."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from flora_hf.compat import transformers as compat
from flora_hf.optimizer import Flora
from flora_hf.trainer.callback import FloraCallback
from flora_hf.trainer.checkpoints import refuse_flora_checkpoint, whole_checkpoint
from flora_hf.trainer.creation import unwrap
from flora_hf.trainer.offloaded import training_offloaded
from flora_hf.trainer.restoring import restoring_weights


@contextmanager
def session(trainer: Any, resume_from_checkpoint: str | bool | None) -> Iterator[str | bool | None]:
    """Yields the checkpoint to resume from."""
    callbacks = compat.callbacks(trainer, required=trainer.args.optim == compat.NAME)
    given = [callback for callback in callbacks if isinstance(callback, FloraCallback)]
    custom_class = (trainer.optimizer_cls_and_kwargs or (None,))[0]
    if isinstance(custom_class, type) and issubclass(custom_class, Flora):
        raise ValueError("`optimizer_cls_and_kwargs` cannot build Flora, which needs the model. Use optim='flora'.")
    if not (given or trainer.args.optim == compat.NAME or isinstance(unwrap(trainer.optimizer), Flora)):
        refuse_flora_checkpoint(trainer.args, resume_from_checkpoint)
        yield resume_from_checkpoint
        return
    if len(given) > 1:
        raise ValueError(f"The Trainer has {len(given)} FloraCallbacks. Keep one; FloraTrainer adds its own.")

    callback = given[0] if given else FloraCallback()
    if given:
        callbacks.remove(callback)
    callbacks.insert(0, callback)  # ahead of the reporters, so that they see our figures
    try:
        with (
            training_offloaded(trainer),
            callback.bound_to(trainer, implies_flag=bool(given)),
            restoring_weights(trainer),
        ):
            yield whole_checkpoint(trainer.args, resume_from_checkpoint)
    finally:
        if not given and callback in callbacks:
            callbacks.remove(callback)
