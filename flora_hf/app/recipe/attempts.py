"""Loading the model and training it by a run plan, and by a smaller plan whenever memory runs out."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from transformers import TrainerCallback, TrainingArguments, set_seed

from flora_hf.app.plan.setting import MICRO_BATCH, command_line
from flora_hf.app.recipe.callbacks.saving import check_disk_space
from flora_hf.app.recipe.choices import out_of_memory
from flora_hf.app.recipe.choices.run_plan import RunPlan, smaller_run_plan
from flora_hf.app.recipe.folder import resuming, run_files
from flora_hf.app.recipe.folder.record import RunRecord
from flora_hf.app.recipe.folder.run_folder import RunFolder
from flora_hf.app.recipe.inputs.examples import Examples
from flora_hf.app.recipe.inputs.general import Row
from flora_hf.app.recipe.inputs.held_model import load_held_model
from flora_hf.app.recipe.inputs.model import load_model
from flora_hf.app.recipe.inputs.starting_model import bases_of
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.app.recipe.train_and_score import Trained, save_and_score, train, with_starting_weights
from flora_hf.app.recipe.trainer import RecipeTrainer
from flora_hf.compat.allocator import is_out_of_memory, release_memory
from flora_hf.layers.selection import select
from flora_hf.messages import logger
from flora_hf.trainer.creation import resolve_config


class Attempts:
    """The attempts of one run. Each starts from the last checkpoint, which at first is `checkpoint`, if any.

    `earlier` is the record of that checkpoint's run.
    """

    def __init__(
        self,
        folder: RunFolder,
        recipe: Recipe,
        examples: Examples,
        general: Sequence[Row],
        record: RunRecord,
        checkpoint: Path | None,
        earlier: RunRecord | None,
    ) -> None:
        self._folder, self._recipe, self._examples, self._record = folder, recipe, examples, record
        self._general, self._checkpoint, self._earlier = general, checkpoint, earlier
        self._has_changes = bool(earlier and earlier.changes(recipe.settings))
        self._uses_cache = getattr(examples.config.get_text_config(), "use_cache", True)  # the Trainer overwrites this
        self._is_cleared = False
        self._discarded: Trained | None = None  # training that left the model worse than any other weights

    def run(self, plan: RunPlan) -> dict[str, Any]:
        """Return the results, as written to all_results.json."""
        batch_size = plan.training.get(MICRO_BATCH, self._recipe.args.per_device_train_batch_size)
        first_micro_batch = 1 if plan.micro_batch_tokens else batch_size  # packed rows need not be of like length
        while True:
            try:
                if (results := self._attempt(plan, first_micro_batch)) is not None:
                    return results
                release_memory()  # so that the starting weights take the place of the trained ones
                continue
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                cause = out_of_memory.describe(error)
            release_memory()  # only here, where the error no longer holds the model
            plan = self._plan_after(plan, cause)

    def _attempt(self, plan: RunPlan, first_micro_batch: int) -> dict[str, Any] | None:
        """Return None if the run must save its starting weights, which the next attempt then does."""
        folder, recipe, examples, options = self._folder, self._recipe, self._examples, self._recipe.run
        args = TrainingArguments(**plan.training)
        flora = resolve_config(args) if recipe.trains_with_flora else None
        offloading: Any = folder.offload_folder() if plan.device_map or (flora and flora.holds) else nullcontext()
        with offloading as offload_folder:
            set_seed(args.seed)
            config, task, splits = examples
            tokens = task.vocabulary_needed(splits)
            loading = options, config, task, tokens, plan.dtype
            if not (flora and flora.holds):
                model, rest = load_model(*loading, plan.device_map, offload_folder)
            elif flora.weight_bits == 8 and self._discarded:  # the starting weights are saved as they came
                unrounded = replace(flora, weight_bits=16, hold_steps=2)
                model, rest = load_held_model(*loading, {"": "disk"}, offload_folder, unrounded, args.device)
            else:
                model, rest = load_held_model(*loading, plan.device_map, offload_folder, flora, args.device)
            record = self._record._replace(chosen=dict(plan.chosen), bases=bases_of(recipe))
            # What can fail must do so before anything is overwritten.
            if self._earlier and self._checkpoint and not self._is_cleared:
                resuming.check_base(self._earlier, recipe, record.bases, self._checkpoint)
            if args.should_save:
                run_files.check_nothing_is_replaced(folder.path, rest.files)
            if flora is not None:
                select(model, [weight for weight in model.parameters() if weight.requires_grad], flora)
            if args.do_train and args.should_save:
                check_disk_space(recipe, plan, model, rest, folder)
            callback = resuming.ResumeCallback(self._has_changes, self._checkpoint)
            trainer = RecipeTrainer(recipe, folder, record, examples, rest, callback, model=model, args=args)
            trainer.first_micro_batch = first_micro_batch
            if plan.micro_batch_tokens:
                trainer.pack(plan.micro_batch_tokens)
            if options.merges_lora and trainer.is_fsdp_enabled:
                raise ValueError(
                    "lora_rank on random weights ends by merging adapters, which FSDP has sharded. Use DDP."
                )
            trainer.accelerator.wait_for_everyone()  # all have looked at the folder before it changes
            if args.should_save:
                folder.clear(options.overwrite_output_dir and not self._is_cleared)
            self._is_cleared = True
            trainer.add_callback(_Saves(self._note_checkpoint))
            if self._discarded:
                trained = with_starting_weights(trainer, self._discarded)
            elif (trained := train(trainer, examples, self._general, self._checkpoint)).results.get("best_step") == 0:
                self._discarded = trained
                return None
            return save_and_score(trainer, examples, self._general, trained, self._uses_cache)

    def _plan_after(self, failed: RunPlan, cause: str) -> RunPlan:
        """Return a plan that takes less memory, or raise an error with advice. Several processes could not agree."""
        recipe, checkpoint = self._recipe, self._checkpoint
        can_retry = self._record.processes == 1 and recipe.args.do_train
        if not (plan := can_retry and smaller_run_plan(recipe, self._examples, failed, checkpoint is not None)):
            raise ValueError(f"{cause}. {out_of_memory.advice(recipe, failed, self._folder)}")
        changes = {name: value for name, value in plan.chosen.items() if value != failed.chosen.get(name)}
        offloading = ["more of the weights offloaded"] * bool(changes.pop("device_map", None))
        logger.warning(
            f"{cause}. The run goes on from {checkpoint or 'its start'} with "
            f"{' and '.join(filter(None, [command_line(changes), *offloading]))}. It learns the same, more slowly."
        )
        return plan

    def _note_checkpoint(self, step: int) -> None:
        self._checkpoint = self._folder.path / f"checkpoint-{step}"


class _Saves(TrainerCallback):
    def __init__(self, note: Callable[[int], None]) -> None:
        self._note = note

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._note(state.global_step)
