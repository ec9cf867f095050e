"""Trainers that take FLORA's options as an object."""

from typing import Any

from transformers import Seq2SeqTrainer, Trainer

from flora_hf.config import FloraConfig
from flora_hf.trainer.callback import FloraCallback
from flora_hf.trainer.creation import look_up_for, resolve_config


class FloraTrainer(Trainer):
    """A `Trainer` that trains with FLORA. Without `flora`, the options come from `optim_args`."""

    def __init__(self, *args: Any, flora: FloraConfig | None = None, **kwargs: Any) -> None:
        self._flora_callback = FloraCallback(flora)
        super().__init__(*args, **kwargs)
        resolve_config(self.args, flora)  # so that a bad option fails here
        self.add_callback(self._flora_callback)

    def get_optimizer_cls_and_kwargs(self, args: Any, model: Any = None) -> tuple[Any, dict[str, Any]]:
        """For a script that calls `create_optimizer()` before `train()`."""
        return look_up_for(self, super().get_optimizer_cls_and_kwargs, self._flora_callback.config, args, model)


class FloraSeq2SeqTrainer(FloraTrainer, Seq2SeqTrainer):
    """A `Seq2SeqTrainer` that trains with FLORA."""
