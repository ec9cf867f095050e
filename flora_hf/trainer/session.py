"""What surrounds every `Trainer.train()`: the one mechanism behind the flag, the callback and the subclasses."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from transformers.trainer import OPTIMIZER_NAME
from transformers.trainer_utils import get_last_checkpoint

from flora_hf.compat import transformers as compat
from flora_hf.optim.state import is_flora_state
from flora_hf.optimizer import Flora
from flora_hf.trainer.callback import FloraCallback
from flora_hf.trainer.creation import unwrap
from flora_hf.trainer.renamed import restoring_renamed_weights


@contextmanager
def session(trainer: Any, resume_from_checkpoint: str | bool | None) -> Iterator[None]:
    callbacks = compat.callbacks(trainer, required=trainer.args.optim == compat.NAME)
    given = [callback for callback in callbacks if isinstance(callback, FloraCallback)]
    custom_class = (trainer.optimizer_cls_and_kwargs or (None,))[0]
    if isinstance(custom_class, type) and issubclass(custom_class, Flora):
        raise ValueError("`optimizer_cls_and_kwargs` cannot build Flora, which needs the model. Use optim='flora'.")
    if not (given or trainer.args.optim == compat.NAME or isinstance(unwrap(trainer.optimizer), Flora)):
        _refuse_flora_checkpoint(trainer.args, resume_from_checkpoint)
        yield
        return
    if len(given) > 1:
        raise ValueError(f"The Trainer has {len(given)} FloraCallbacks. Keep one; FloraTrainer adds its own.")

    callback = given[0] if given else FloraCallback()
    if given:
        callbacks.remove(callback)
    callbacks.insert(0, callback)  # ahead of the reporters, so that they see our figures
    try:
        with callback.bound_to(trainer, implies_flag=bool(given)), restoring_renamed_weights(trainer):
            yield
    finally:
        if not given and callback in callbacks:
            callbacks.remove(callback)


def _refuse_flora_checkpoint(args: Any, resume: str | bool | None) -> None:
    """Another optimizer would load our state, and fail in its first step with a KeyError."""
    if resume is True and Path(args.output_dir).is_dir():
        resume = get_last_checkpoint(args.output_dir)
    if not resume or resume is True:
        return
    try:
        state = torch.load(Path(resume) / OPTIMIZER_NAME, map_location="meta", weights_only=True, mmap=True)
    except Exception:  # not ours, so not ours to judge
        return
    if is_flora_state(state):
        raise ValueError(
            f"{resume} was trained with optim='flora', and another optimizer cannot resume from it. "
            "Set optim='flora', or start a new run from its weights."
        )
