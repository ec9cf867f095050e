"""The recipes' Trainer: checkpoints that survive a kill or a full disk, and a loss that no batch size changes."""

import time
import traceback
from collections.abc import Collection
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import send_to_device
from transformers import AutoModelForMultimodalLM, PrinterCallback, ProgressCallback, Trainer, TrainerCallback

from flora_hf.app.files.writing import give_usual_permissions
from flora_hf.app.objectives.base import LogProbs, Objective
from flora_hf.app.objectives.rows import RowObjective
from flora_hf.app.recipe.callbacks.early_stopping import EarlyStopping
from flora_hf.app.recipe.callbacks.meter import Meter
from flora_hf.app.recipe.callbacks.progress import Progress
from flora_hf.app.recipe.callbacks.saving import SaveTimer, TrialSave
from flora_hf.app.recipe.callbacks.signals import Stopper
from flora_hf.app.recipe.callbacks.skipped_steps import AllSkippedCheck
from flora_hf.app.recipe.choices.out_of_memory import CompleteUpdate
from flora_hf.app.recipe.folder.record import RunRecord
from flora_hf.app.recipe.folder.resuming import ResumeCallback
from flora_hf.app.recipe.folder.run_folder import RunFolder
from flora_hf.app.recipe.inputs.examples import Examples
from flora_hf.app.recipe.inputs.model import Remainder
from flora_hf.app.recipe.inputs.order import LikeLengths
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.app.tasks.task import Split
from flora_hf.app.tasks.token_loss import row_losses
from flora_hf.compat import patches
from flora_hf.compat import transformers as compat
from flora_hf.compat.allocator import is_out_of_memory, release_memory
from flora_hf.messages import format_bytes, logger
from flora_hf.packing.images import with_images
from flora_hf.packing.micro_batches import EXTRAS, MicroBatch
from flora_hf.packing.packer import Packer
from flora_hf.trainer.checkpoints import free_space, mark_complete, mark_incomplete
from flora_hf.trainer.loss_shares import counting_router_loss_once, weighing_by_tokens
from flora_hf.trainer.packing import train_packed
from flora_hf.trainer.training import allow_ddp_after_evaluation, restoring_weights


class RecipeTrainer(Trainer):
    first_micro_batch: int | None = None  # of the run's first attempt, which may have run out of memory
    packer: Packer | None = None
    reads_logits = False  # though it overrides `compute_loss`, so FLORA may use the chunked loss
    has_announced_device = True  # before the data was read, so `FloraCallback` need not

    def __init__(
        self,
        recipe: Recipe,
        folder: RunFolder,
        record: RunRecord,
        examples: Examples,
        rest: Remainder,
        resuming: ResumeCallback,
        **kwargs: Any,
    ) -> None:
        _, task, splits = examples
        train, validation = (splits[name].rows if name in splits else None for name in ("train", "validation"))
        data = {"train_dataset": train, "eval_dataset": validation, "data_collator": task.collator}
        super().__init__(processing_class=task.processor, **data, **kwargs)
        self.recipe, self.folder, self.record, self.rest = recipe, folder, record, rest
        self.task: Any = task
        self.objective = task.Objective(recipe.task)
        self.objective.adapt(self.model)
        if not self.objective.is_models_loss:
            self.args.remove_unused_columns, self.model_accepts_loss_kwargs = False, True
        if task.images:
            self._prepare_for_images()
        self.lengths = splits["train"].lengths if "train" in splits else None
        self.saving: Path | None = None  # the folder that is being written
        if self.model.config.is_encoder_decoder:
            # T5 is given the step's token count but ignores it, so its loss would be summed over the micro-batches.
            self.model_accepts_loss_kwargs = False
        self.weighs_by_tokens = task.auto_class is AutoModelForMultimodalLM
        if self.weighs_by_tokens:
            self.model_accepts_loss_kwargs = True  # so that the Trainer counts the step's tokens
            self.model.config.get_text_config().use_cache = self.args.use_cache  # it only sets the outer config's
        self.meter, self.stopper = Meter(recipe.run.trace_memory), Stopper(self.accelerator)
        minutes = recipe.run.save_minutes if self.args.save_strategy != "no" else None
        self.resuming, self.timer = resuming, SaveTimer(minutes, self.accelerator) if minutes else None
        # Those that may refuse the run come before the one that writes its record.
        self.update = CompleteUpdate()
        checks = self.update, resuming, TrialSave(), AllSkippedCheck(self.accelerator)
        patience = recipe.run.early_stopping_patience
        self.early_stopping, self.progress = EarlyStopping(patience) if patience else None, Progress(self.meter)
        others = self.meter, self.progress, self.early_stopping, self.timer, _CheckpointCallback(self), self.stopper
        for shown in list(compat.callbacks(self, required=True)):
            if isinstance(shown, PrinterCallback | ProgressCallback) or "NotebookProgress" in type(shown).__name__:
                self.remove_callback(shown)
        for callback in filter(None, (*checks, *others)):
            self.add_callback(callback)

    def _prepare_for_images(self) -> None:
        args = self.args
        args.remove_unused_columns = False
        if args.ddp_find_unused_parameters is None:  # a micro-batch of text alone leaves the projector out
            args.ddp_find_unused_parameters = True
        if args.dataloader_num_workers:  # a worker would send the whole processor with each batch
            logger.warning("Images are decoded as their micro-batch runs, so --dataloader_num_workers is left out.")
            args.dataloader_num_workers, args.dataloader_prefetch_factor = 0, None
            args.dataloader_persistent_workers = False

    def pack(self, micro_batch_tokens: int) -> None:
        """Divide each batch into packed micro-batches, in training and in evaluation."""
        self.packer = Packer(self.accelerator, micro_batch_tokens, self.recipe.run.share_starts)
        train_packed(self, self.packer)

    def prepare_objective(self, splits: Collection[Split], checkpoint: Path | None) -> None:
        """`checkpoint` is the one to resume from."""
        if checkpoint:
            self.objective.load(checkpoint.parent, lambda: [key for split in splits for key in split.rows["key"]])
        else:
            with torch.random.fork_rng(devices=[]):  # a resumed run would not draw the data loader's seed
                self.objective.prepare(lambda: [self._log_probs(split.rows) for split in splits])
        if self.args.should_save:
            self.objective.save(self.folder.path)

    def _log_probs(self, rows: Any) -> LogProbs:
        return _as_log_probs(super().evaluation_loop(self.get_test_dataloader(rows), "Prediction"))

    def compute_loss(self, model: Any, inputs: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        inputs = with_images(self.model, inputs)
        if isinstance(self.objective, RowObjective):
            return self.objective.micro_batch_loss(model, inputs, self._totals).to(self.args.device)
        return super().compute_loss(model, inputs, *args, **kwargs)

    def create_scheduler(self, *args: Any, **kwargs: Any) -> Any:
        scheduler = super().create_scheduler(*args, **kwargs)
        self.resuming.remember(self.optimizer)
        return scheduler

    def train(self, *args: Any, **kwargs: Any) -> Any:
        with ExitStack() as stack:
            stack.enter_context(self.stopper.listening())
            stack.callback(self.progress.close)
            if self.args.optim != compat.OPTIM_NAME:  # with FLORA, every Trainer does this
                allow_ddp_after_evaluation(self)
                stack.enter_context(restoring_weights(self))
                stack.enter_context(counting_router_loss_once(self))
            if self.weighs_by_tokens:
                stack.enter_context(weighing_by_tokens(self))
            if self.recipe.groups_by_length and self.lengths is not None:
                sampler = LikeLengths(self.lengths, self.recipe.data_seed, self._position)
                stack.enter_context(patches.set_train_sampler(self, sampler))
            try:
                return super().train(*args, **kwargs)
            except Exception as error:
                if is_out_of_memory(error):
                    traceback.clear_frames(error.__traceback__)  # they hold the activations
                    self._save_complete_update()
                raise

    def _save_complete_update(self) -> None:
        """Other processes would not join in, and a layer-wise update changes weights in the backward pass."""
        is_layerwise = self.recipe.trains_with_flora and self.recipe.flora.config.layerwise
        if self.update.is_unsaved and self.args.world_size == 1 and not is_layerwise and self.saving is None:
            self.model.zero_grad()
            release_memory()
            compat.save_checkpoint(self)

    def _position(self) -> tuple[int, int]:
        """The epoch, and the micro-batch that the run began with, so that changing it does not change the order."""
        return int(self.state.epoch or 0), self.state.train_batch_size

    def prediction_step(self, model: Any, inputs: dict[str, Any], *args: Any, **kwargs: Any) -> tuple[Any, Any, Any]:
        if not self.task.predicts_tokens:
            return super().prediction_step(model, inputs, *args, **kwargs)
        # The Trainer gathers these as it would logits and labels. Sharded processes must make equally many calls.
        micro_batches = self.packer.split(model, inputs) if self.packer else [MicroBatch.of_batch(inputs)]
        losses, tokens = row_losses(model, micro_batches, self.args.device, chunks=not self.is_fsdp_enabled)
        extras = send_to_device(inputs.get(EXTRAS, {}), self.args.device)
        shape = -1, self.objective.rows_per_example if extras else 1
        return None, -losses.view(shape), {"tokens": tokens.view(shape), **extras}

    def evaluation_loop(self, *args: Any, metric_key_prefix: str = "eval", **kwargs: Any) -> Any:
        output = super().evaluation_loop(*args, metric_key_prefix=metric_key_prefix, **kwargs)
        if self.task.predicts_tokens:
            log_probs = _as_log_probs(output)
            scores = (self.objective if log_probs.extras else Objective()).scores(log_probs)  # general text has none
            output.metrics.update({f"{metric_key_prefix}_{name}": value for name, value in scores.items()})
        return output

    def save_model(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        self.saving, self.saving_began = Path(output_dir or self.args.output_dir), time.monotonic()
        if self.args.should_save:
            mark_incomplete(self.saving)
            # First, so that the files which the model and the tokenizer write take the place of these.
            self.saving.mkdir(parents=True, exist_ok=True)
            for name, content in self.rest.files.items():
                (self.saving / name).parent.mkdir(parents=True, exist_ok=True)
                (self.saving / name).write_bytes(content)
        with patches.save_also(self.model, self.rest.weights) if self.rest.weights else nullcontext():
            super().save_model(output_dir, *args, **kwargs)
        if self.args.should_save:
            give_usual_permissions(self.saving.glob("*.safetensors"))

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> tuple[list[Any], Any]:
        # Resumed from its very last checkpoint, the Trainer would take one step too many.
        has_stopped = self.early_stopping is not None and self.early_stopping.is_due(self.state)
        if self.state.global_step >= self.state.max_steps or has_stopped:
            self.control.should_training_stop = True
            return [], None
        batches, items = super().get_batch_samples(*args, **kwargs)
        self.meter.count(batches, self.model.config.is_encoder_decoder, self.objective.rows_per_example)
        if batches and isinstance(self.objective, RowObjective):
            self._totals = self.objective.totals_of(batches, self.accelerator)
            items = self._totals.examples  # with a count, the Trainer leaves the loss as it is
        return batches, items

    def failed_save(self, error: Exception) -> ValueError:
        """Delete what a failed save left, and return the error to show. A full disk raises errors of many types."""
        free = free_space(self.folder.path)
        if self.args.should_save:
            self.folder.remove_unfinished()
        complete = self.folder.checkpoints()
        place = self.saving if self.saving and self.saving.name.startswith("checkpoint") else self.folder.path
        return ValueError(
            f"Could not write {place}; the disk has {format_bytes(free)} free ({error}). "
            "If it is full, free some space and repeat the command, without --overwrite_output_dir: "
            f"it resumes from {complete[-1] if complete else 'the start'}."
        )


def _as_log_probs(output: Any) -> LogProbs:
    """From what `prediction_step` gave."""
    others = {name: torch.as_tensor(values) for name, values in output.label_ids.items()}
    return LogProbs(torch.as_tensor(output.predictions), others.pop("tokens"), others)


class _CheckpointCallback(TrainerCallback):
    """Writes `run.json`, marks each checkpoint as complete, and only then deletes older ones."""

    def __init__(self, trainer: RecipeTrainer) -> None:
        self.trainer = trainer

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.first_step = state.global_step
        if not state.global_step:  # the order of the rows depends on it, and a checkpoint keeps it
            state.train_batch_size = self.trainer.first_micro_batch or state.train_batch_size
        if args.should_save:  # only now, so that a refused start leaves the record as it was
            self.trainer.folder.write_record(self.trainer.record)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if state.global_step >= state.max_steps and args.eval_strategy == "steps":
            control.should_evaluate = True  # so that the last weights can be the best

    def on_epoch_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if state.global_step == self.first_step:  # it resumed at an epoch's end, where it had evaluated and saved
            control.should_save = control.should_evaluate = False

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        trainer = self.trainer
        trainer.accelerator.wait_for_everyone()
        if args.should_save and trainer.saving is not None:
            mark_complete(trainer.saving)
            if keep := trainer.recipe.args.save_total_limit:
                needed = {trainer.saving.name, Path(state.best_model_checkpoint or trainer.saving).name}
                trainer.folder.remove_old_checkpoints(keep, needed)
        trainer.saving = None
        if trainer.timer:
            trainer.timer.saved(trainer.saving_began)
