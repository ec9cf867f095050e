"""Trainers that take FLORA's options as an object."""

from typing import Any

from transformers import Seq2SeqTrainer, Trainer

from flora_hf.config import FloraConfig
from flora_hf.trainer.callback import FloraCallback
from flora_hf.trainer.creation import look_up_for, resolve_config


class FloraTrainer(Trainer):
    """A `transformers.Trainer` that trains with FLORA, so that `optim="flora"` need not be set.

    Args:
        *args: The arguments of `Trainer`.
        flora: FLORA's options. Without it, they are read from `optim_args` in the `TrainingArguments`.
        **kwargs: The keyword arguments of `Trainer`.

    Example:
        trainer = FloraTrainer(model, args, train_dataset=dataset, flora=FloraConfig(rank=64))
        trainer.train()
    """

    def __init__(self, *args: Any, flora: FloraConfig | None = None, **kwargs: Any) -> None:
        self._flora_callback = FloraCallback(flora)
        super().__init__(*args, **kwargs)
        resolve_config(self.args, flora)  # so that a bad option fails here
        self.add_callback(self._flora_callback)

    def get_optimizer_cls_and_kwargs(self, args: Any, model: Any = None) -> tuple[Any, dict[str, Any]]:
        """Return FLORA's optimizer class and its arguments, also if `create_optimizer()` is called before `train()`."""
        return look_up_for(self, self._flora_callback.config, super().get_optimizer_cls_and_kwargs, args, model)


class FloraSeq2SeqTrainer(FloraTrainer, Seq2SeqTrainer):
    """A `transformers.Seq2SeqTrainer` that trains with FLORA, for models that are evaluated by generating.

    Args:
        *args: The arguments of `Seq2SeqTrainer`.
        flora: FLORA's options. Without it, they are read from `optim_args` in the `Seq2SeqTrainingArguments`.
        **kwargs: The keyword arguments of `Seq2SeqTrainer`.

    Example:
        args = Seq2SeqTrainingArguments("outputs/t5", predict_with_generate=True)
        FloraSeq2SeqTrainer(model, args, train_dataset=dataset, flora=FloraConfig(rank=64)).train()
    """
