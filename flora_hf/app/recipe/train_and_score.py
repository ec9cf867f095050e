"""The last stages of a run: training, scoring, and writing the results."""

import pickle
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from flora_hf.app.files.writing import write_atomically, write_json
from flora_hf.app.models.lora import merge_lora
from flora_hf.app.models.published import keep_published
from flora_hf.app.recipe.callbacks.early_stopping import validation_losses
from flora_hf.app.recipe.callbacks.memory import peak_so_far
from flora_hf.app.recipe.choices.schedule import Schedule
from flora_hf.app.recipe.folder import run_files
from flora_hf.app.recipe.inputs.examples import Examples
from flora_hf.app.recipe.inputs.general import Row, general_loss
from flora_hf.app.recipe.inputs.replay import with_own_samples
from flora_hf.app.recipe.report.card import write_run_card
from flora_hf.app.recipe.report.replies import ReplyTimer, write_replies
from flora_hf.app.recipe.settings.options import OWN_SAMPLES
from flora_hf.app.recipe.trainer import RecipeTrainer
from flora_hf.app.tasks.task import Split
from flora_hf.messages import logger
from flora_hf.optimizer import Flora
from flora_hf.placement.offload.model import is_offloaded, streaming_weights
from flora_hf.trainer.lookup import unwrap


def train_and_score(
    trainer: RecipeTrainer, examples: Examples, general: Sequence[Row], checkpoint: Path | None, uses_cache: bool
) -> dict[str, Any]:
    """Return the results, as written to all_results.json. `uses_cache` is restored in the saved model's config."""
    recipe, args, folder, (_, task, splits) = trainer.recipe, trainer.args, trainer.folder, examples
    validation = splits.get("validation")
    results: dict[str, Any] = {f"{name}_{key}": n for name in splits for key, n in splits[name].counts.items()}
    scored, prefix = splits.get("test"), "test"
    has_score = task.generates_to_score or (recipe.task.train_val_split and not task.predicts_tokens)
    if scored is None and args.do_predict and has_score:
        scored, prefix = validation, "eval"

    timer = ReplyTimer(Schedule(recipe, vars(args), splits, args.world_size).steps if args.do_train else 0)

    def ask(train_seconds: float = 0) -> list[dict[str, str]]:
        if not (validation and args.do_predict):
            return []
        with _prefetching(trainer), timer.timing(train_seconds):
            return task.replies(trainer, validation, [timer] if args.do_train and is_offloaded(trainer.model) else [])

    def measure_general(key: str) -> dict[str, Any]:
        with _prefetching(trainer):
            return {key: general_loss(trainer, general)} if general else {}

    # All that comes before training is of the base model also in a resumed run, which loads its checkpoint later.
    with _prefetching(trainer):
        trainer.prepare_objective(splits.values(), checkpoint)
    replies, writes_card = {"before": ask()}, args.do_train and run_files.may_write_card(folder.path)
    if args.do_train:
        results |= measure_general("before_general_loss")
        if (recipe.run.predict_on_start or task.generates_to_score) and scored:
            results |= _score(trainer, examples, scored, "before")
        if recipe.run.replay_file == OWN_SAMPLES:
            stored, path = checkpoint and checkpoint.parent / run_files.REPLAY_FILE, folder.path / run_files.REPLAY_FILE
            with _prefetching(trainer):
                trainer.train_dataset = with_own_samples(trainer, task, splits["train"], stored, path)
        results |= _train(trainer, checkpoint, uses_cache) | measure_general("general_loss")
        results |= {"general_tokens": sum(len(row["labels"]) - 1 for row in general)} if general else {}
        if (loss := _logged_loss(trainer, step=0)) is not None:
            # `before_loss` is the validation loss, so a language model's loss on the test rows gets another key.
            results |= {"before_test_loss": results["before_loss"]} if "before_loss" in results else {}
            results["before_loss"] = loss
        replies["after"] = ask(results["train_runtime"])
    elif args.should_save:
        folder.write_record(trainer.record)
    if validation:
        results |= _validation_scores(trainer)
    if scored:
        results |= _score(trainer, examples, scored, prefix)
    if args.should_save:
        write_replies(folder.path / run_files.REPLIES_FILE, **replies)
        if validation and validation.origins:
            write_atomically(folder.path / run_files.HELD_OUT_FILE, "\n".join([*validation.origins, ""]))
        if writes_card:
            write_run_card(folder.path, trainer.record, results, trainer.state.log_history)
        write_json(folder.path / run_files.RESULTS_FILE, results)
        if args.do_train:
            _keep_one_copy(trainer)
    return results


def _keep_one_copy(trainer: RecipeTrainer) -> None:
    """The run can still resume, from the checkpoint that has its final weights."""
    folder, best = trainer.folder, trainer.args.load_best_model_at_end and trainer.state.best_model_checkpoint
    kept = folder.path / (Path(best).name if best else f"checkpoint-{trainer.state.global_step}")
    if kept in folder.checkpoints():
        if trainer.recipe.args.save_total_limit == 1:
            folder.remove_old_checkpoints(1, {kept.name})
        folder.share_weights_with(kept)


def _prefetching(trainer: RecipeTrainer) -> AbstractContextManager[None]:
    """Fetch offloaded weights as training does, a block ahead. accelerate would wait for each layer's in turn."""
    return streaming_weights(trainer.model) if trainer.recipe.trains_with_flora else nullcontext()


def _train(trainer: RecipeTrainer, checkpoint: Any, uses_cache: bool) -> dict[str, Any]:
    if checkpoint is not None:
        logger.info(f"Resuming from {checkpoint}.")
    try:
        metrics = trainer.train(resume_from_checkpoint=checkpoint and str(checkpoint)).metrics
        results = {name: metrics[name] for name in ("train_loss", "train_runtime")}
        results |= peak_so_far(trainer.args.device) | _optimizer_figures(trainer)
        if trainer.recipe.run.merges_lora:
            merge_lora(trainer.model)
        trainer.model.config.use_cache = trainer.model.config.get_text_config().use_cache = uses_cache
        with trainer.folder.replacing_model(trainer.args.should_save) as unfinished:
            trainer.save_model(str(unfinished))
            if trainer.args.should_save and not trainer.recipe.run.starts_at_random:
                keep_published(trainer.recipe.run.model, unfinished)
        trainer.save_state()
    except Exception as error:
        if trainer.saving is not None:
            raise trainer.failed_save(error) from error
        if checkpoint is not None and isinstance(error, pickle.UnpicklingError | EOFError | SafetensorError):
            raise ValueError(
                f"Could not read {checkpoint}: it is damaged, or holds more than tensors and plain values. "
                "Delete it to resume from the one before."
            ) from error
        raise
    trainer.stopper.raise_if_asked()  # during the last evaluation
    results["train_steps"] = trainer.state.global_step
    if trainer.args.load_best_model_at_end and trainer.state.best_model_checkpoint:
        results["best_step"] = trainer.state.best_global_step
    if losses := {step: loss for step, loss in validation_losses(trainer.state.log_history).items() if step}:
        lowest = min(losses, key=losses.__getitem__)
        results |= {
            "lowest_eval_step": lowest,
            "lowest_eval_loss": losses[lowest],
            "last_eval_loss": losses[max(losses)],
        }
    return results | trainer.meter.figures(trainer.accelerator)


def _optimizer_figures(trainer: RecipeTrainer) -> dict[str, float]:
    if not isinstance(optimizer := unwrap(trainer.optimizer), Flora):
        return {}
    trained = sum(weight.nbytes for weight in trainer.model.parameters() if weight.requires_grad)
    figures = {f"flora_{name}": value for name, value in optimizer.figures().items()}
    return figures | {"trained_weights_mib": trained / 2**20}


def _validation_scores(trainer: RecipeTrainer) -> dict[str, float]:
    """Those of the weights that the run ends with. Training may have measured them already."""
    state = trainer.state
    step = state.best_global_step if trainer.args.load_best_model_at_end else state.global_step
    scores = next((one for one in reversed(state.log_history) if one["step"] == step and "eval_loss" in one), None)
    if scores is None:
        with _prefetching(trainer):
            scores = trainer.evaluate()
    return {f"eval_{name}": scores[f"eval_{name}"] for name in trainer.objective.score_names}


def _logged_loss(trainer: RecipeTrainer, step: int) -> float | None:
    return validation_losses(trainer.state.log_history).get(step)


def _score(trainer: RecipeTrainer, examples: Examples, rows: Split, prefix: str) -> dict[str, Any]:
    task = examples.task
    with _prefetching(trainer):
        scored = task.score_replies(trainer, rows) if task.generates_to_score else task.test(trainer, rows)
        if task.generates_to_score and rows is examples.splits.get("test"):
            scored = scored._replace(scores=task.test(trainer, rows).scores | scored.scores)
    if prefix != "before" and trainer.args.should_save and scored.predictions:
        lines = "".join(f"{' '.join(text.split())}\n" for text in scored.predictions)
        (trainer.folder.path / run_files.PREDICTIONS_FILE).write_text(lines, encoding="utf-8")
        write_json(trainer.folder.path / run_files.ROW_SCORES_FILE, scored.by_row, indent=None)
    return {f"{prefix}_{name}": value for name, value in scored.scores.items()}
