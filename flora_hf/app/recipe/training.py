"""The recipes' Trainer: checkpoints that survive a kill or a full disk, and a loss that no batch size changes."""

import shutil
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from accelerate.utils import send_to_device
from transformers import Trainer, TrainerCallback

from flora_hf.app.recipe.meter import Meter
from flora_hf.app.recipe.order import LikeLengths
from flora_hf.app.recipe.output import COMPLETE_MARKER, RunFolder
from flora_hf.app.recipe.stopping import Stopper
from flora_hf.app.tasks.token_loss import row_losses
from flora_hf.compat import transformers as compat
from flora_hf.messages import format_bytes
from flora_hf.trainer.training import restoring_weights


class RecipeTrainer(Trainer):
    def __init__(self, folder: RunFolder, trace_memory: bool, predicts_tokens: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.predicts_tokens = predicts_tokens
        self.folder = folder
        self.saving: Path | None = None
        self.meter = Meter(trace_memory)
        self.add_callback(self.meter)
        # The Trainer would delete old checkpoints before every process has finished the new one.
        self.kept_checkpoints, self.args.save_total_limit = self.args.save_total_limit, None
        if self.model.config.is_encoder_decoder:
            # T5 takes the window's token count but ignores it, so its loss would be summed over the window.
            self.model_accepts_loss_kwargs = False
        self.add_callback(_Steward(self))
        self.stopper = Stopper(self.accelerator)
        self.add_callback(self.stopper)

    def group_by_length(self, lengths: Any) -> None:
        """In place of the Trainer's own grouping, which would also shuffle the rows that it predicts."""
        args = self.args
        args.train_sampling_strategy = "random"
        if lengths is not None:
            seed = args.seed if args.data_seed is None else args.data_seed
            order = LikeLengths(lengths, args.per_device_train_batch_size, seed, lambda: int(self.state.epoch or 0))
            compat.train_in_order_of(self, order)

    def train(self, *args: Any, **kwargs: Any) -> Any:
        is_baseline = self.args.optim != compat.NAME  # FLORA's session restores weights itself
        with self.stopper.listening(), restoring_weights(self) if is_baseline else nullcontext():
            return super().train(*args, **kwargs)

    def prediction_step(self, model: Any, inputs: dict[str, Any], *args: Any, **kwargs: Any) -> tuple[Any, Any, Any]:
        if not self.predicts_tokens:
            return super().prediction_step(model, inputs, *args, **kwargs)
        # The Trainer gathers these as it would logits and labels. Sharded processes must make equally many calls.
        return None, *row_losses(model, send_to_device(inputs, self.args.device), chunks=not self.is_fsdp_enabled)

    def evaluation_loop(self, *args: Any, metric_key_prefix: str = "eval", **kwargs: Any) -> Any:
        output = super().evaluation_loop(*args, metric_key_prefix=metric_key_prefix, **kwargs)
        if self.predicts_tokens:  # the Trainer's mean of each batch's mean would change with the batch size
            loss = output.predictions.sum(dtype="float64") / output.label_ids.sum()
            output.metrics[f"{metric_key_prefix}_loss"] = float(loss)
        return output

    def save_model(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        self.saving = Path(output_dir or self.args.output_dir)
        if self.args.should_save:
            (self.saving / COMPLETE_MARKER).unlink(missing_ok=True)
        super().save_model(output_dir, *args, **kwargs)

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> tuple[list[Any], Any]:
        # Resumed from its very last checkpoint, the Trainer would take one step too many.
        if self.state.global_step >= self.state.max_steps:
            self.control.should_training_stop = True
            return [], None
        batches, items = super().get_batch_samples(*args, **kwargs)
        self.meter.count(batches, self.model.config.is_encoder_decoder)
        return batches, items

    def failed_save(self, error: Exception) -> ValueError:
        """Clear away what the failed save left. Each writer has its own error for a full disk, so any counts."""
        free = shutil.disk_usage(self.folder.path).free
        if self.args.should_save:
            self.folder.remove_broken_checkpoints()
        whole = self.folder.checkpoints()
        return ValueError(
            f"Could not write {self.saving}; the disk has {format_bytes(free)} free ({error}). "
            "If it is full, make room and repeat the command, without --overwrite_output_dir: "
            f"it resumes from {whole[-1] if whole else 'the start'}."
        )


class _Steward(TrainerCallback):
    def __init__(self, trainer: RecipeTrainer) -> None:
        self.trainer = trainer

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.first_step = state.global_step
        if args.should_save:  # only now, so that a refused start leaves the record as it was
            self.trainer.folder.record_start()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if state.global_step >= state.max_steps and args.eval_strategy == "steps":
            control.should_evaluate = True  # so that the last weights can be the best

    def on_epoch_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if state.global_step == self.first_step:
            control.should_save = control.should_evaluate = False

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        trainer = self.trainer
        trainer.accelerator.wait_for_everyone()
        if args.should_save and trainer.saving is not None:
            trainer.folder.seal(trainer.saving, trainer.kept_checkpoints, state.best_model_checkpoint)
        trainer.saving = None
