"""The callback that connects the optimizer to a Trainer's loop."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from transformers import TrainerCallback
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from flora_hf.compat import patches
from flora_hf.compat import transformers as compat
from flora_hf.config import FloraConfig
from flora_hf.messages import chunked_loss_is_off, logger
from flora_hf.optimizer import Flora, sketched_model_of
from flora_hf.placement.ddp import find_wrapper
from flora_hf.placement.held.checkpoint import delete_held_files
from flora_hf.placement.held.model import is_held
from flora_hf.trainer.checks import check_setup
from flora_hf.trainer.creation import look_up_for, resolve_config
from flora_hf.trainer.device import describe_device, unusable_gpu
from flora_hf.trainer.full_logits import cause_of_full_logits, only_reads_loss
from flora_hf.trainer.learning_rate import choose_learning_rate
from flora_hf.trainer.lookup import requesting_flora, unwrap
from flora_hf.trainer.warnings import warn_at_start


class FloraCallback(TrainerCallback):
    """Makes any Trainer train with FLORA, also a subclass from another library, such as TRL's `SFTTrainer`.

    It builds the optimizer, checks the set-up, and adds FLORA's figures to the logs. `optim="flora"` adds this
    callback by itself, so you need it only to pass the options as an object.

    Args:
        config: FLORA's options. Without it, they are read from `optim_args` in the `TrainingArguments`.

    Example:
        trainer = Trainer(model, args, train_dataset=dataset, callbacks=[FloraCallback(FloraConfig(rank=64))])
        trainer.train()
    """

    def __init__(self, config: FloraConfig | None = None) -> None:
        if config is not None and not isinstance(config, FloraConfig):
            raise ValueError(f"FLORA's options must be a FloraConfig, not {config!r}.")
        self.config = config
        self._trainer: Any = None
        self._sketched: Any = None

    def checked_config(self, trainer: Any) -> FloraConfig:
        """Not for users: the options with which this Trainer is about to train, if its set-up allows them."""
        if isinstance(existing := _existing_optimizer(trainer), Flora):
            self._check_agrees(trainer.args, existing)
        config = existing.config if isinstance(existing, Flora) else resolve_config(trainer.args, self.config)
        check_setup(trainer, config)
        return config

    @contextmanager
    def bound_to(self, trainer: Any, config: FloraConfig, added_by_user: bool) -> Iterator[None]:
        """Not for users: the patched `train()` runs in this context, which leaves a plain model however it ends.

        A user who added this callback need not have set `optim="flora"`.
        """
        existing = _existing_optimizer(trainer)
        self._trainer, self._has_begun = trainer, False
        try:
            with ExitStack() as stack:
                if isinstance(existing, Flora):
                    existing.attach()  # before accelerate wraps the model
                if config.relative_lr == "auto":
                    stack.enter_context(patches.before_scheduler(trainer, partial(choose_learning_rate, trainer)))
                if added_by_user:
                    look_up = partial(look_up_for, trainer, self.config)
                    stack.enter_context(patches.wrap_optimizer_lookup(trainer, look_up))
                    stack.enter_context(requesting_flora(trainer, self.config))
                yield
        finally:
            self._trainer = self._sketched = None
            if isinstance(optimizer := unwrap(trainer.optimizer), Flora):
                optimizer.detach()

    def _check_agrees(self, args: Any, optimizer: Flora) -> None:
        if self.config is None and not args.optim_args:
            return
        wanted = resolve_config(args, self.config)
        for name, value in vars(optimizer.config).items():
            if name != "seed" and getattr(wanted, name) != value:
                raise ValueError(
                    f"FLORA option {name}={getattr(wanted, name)!r} was asked for, but the Trainer already has an "
                    f"optimizer with {name}={value!r}. Make a new Trainer, or set `trainer.optimizer = None`."
                )

    def on_train_begin(self, args: Any, state: Any, control: Any, optimizer: Any = None, **kwargs: Any) -> None:
        if self._trainer is None:
            raise RuntimeError("FloraCallback only works inside `transformers.Trainer.train`; call `super().train()`.")
        if optimizer is None:
            raise compat.unsupported_release("the `optimizer` argument of callbacks")
        flora = unwrap(optimizer)
        if not isinstance(flora, Flora):
            raise ValueError(
                f"FLORA was asked for, but the Trainer's optimizer is {type(flora).__name__}. Drop `optimizers=`, "
                "`optimizer_cls_and_kwargs=` or the `create_optimizer` that makes it."
            )
        # FSDP2 has replaced the weights by now, and accelerate may have moved them.
        flora.attach()
        self._sketched = sketched_model_of(flora)
        self._sketched.join(find_wrapper(self._trainer.model_wrapped))
        self._sketched.defer_logits(by_default=only_reads_loss(self._trainer))
        self._has_begun, self._has_reported = True, False
        if state.is_world_process_zero:
            if not getattr(self._trainer, "has_announced_device", False):
                announce_device(args.device, args)
            if flora.config.relative_lr == "auto" and not state.global_step:
                _announce(f"FLORA chose relative_lr={flora.defaults['lr']} for {state.max_steps:,} steps.", args)
            warn_at_start(flora, args, state.max_steps)

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if not self._has_begun:
            raise compat.unsupported_release("the `on_train_begin` event")

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._steps_before = self._sketched.progress.steps

    def on_optimizer_step(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._sketched.progress.steps == self._steps_before:  # the GradScaler saw an overflow and withheld the step
            self._sketched.end_step(skipped=True)
        if not self._has_reported and state.is_world_process_zero:  # the summary describes the first step
            self._has_reported = True
            _announce(self._sketched.summary(verbose=args.log_level in ("info", "debug")), args)
            cause = cause_of_full_logits(self._trainer, unwrap(self._trainer.optimizer).config)
            if cause and (vocabulary := self._sketched.vocabulary()):
                logger.warning(chunked_loss_is_off(cause, vocabulary))

    def on_save(self, args: Any, state: Any, control: Any, model: Any = None, **kwargs: Any) -> None:
        if args.should_save and not is_held(model):  # the Trainer writes over an earlier run's checkpoint
            delete_held_files(Path(args.output_dir, f"{PREFIX_CHECKPOINT_DIR}-{state.global_step}"))

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        if self._trainer is not None and logs is not None and "loss" in logs:
            figures = {f"flora_{name}": value for name, value in unwrap(self._trainer.optimizer).figures().items()}
            logs.update(figures)
            state.log_history[-1].update(figures)  # the Trainer copied `logs` there already


def _existing_optimizer(trainer: Any) -> Any:
    return None if trainer.model_init else unwrap(trainer.optimizer)  # each new model gets a new optimizer


def announce_device(device: Any, args: Any) -> None:
    _announce(f"Device: {describe_device(device)}.", args)
    if warning := unusable_gpu():
        logger.warning(warning)


def _announce(summary: str, args: Any) -> None:
    """Show the summary even where the Trainer's own INFO messages are hidden, unless `log_level` asks for quiet."""
    if args.log_level in ("warning", "error", "critical"):
        return
    if logger.level == logging.NOTSET:
        logger.setLevel(logging.INFO)
    if logger.hasHandlers():
        logger.info(summary)
    elif logger.isEnabledFor(logging.INFO):
        logging.StreamHandler().handle(logging.makeLogRecord({"msg": summary}))
