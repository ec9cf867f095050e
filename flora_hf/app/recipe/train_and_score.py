"""The last stages of a run: training, scoring, and writing the results."""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from safetensors import SafetensorError
from transformers import TrainerState

from flora_hf.app.files.writing import write_atomically, write_json
from flora_hf.app.models.lora import merge_lora
from flora_hf.app.models.published import keep_published
from flora_hf.app.objectives.base import Objective
from flora_hf.app.recipe.better_weights import choose_better_weights, final_step, validation_scores
from flora_hf.app.recipe.callbacks.early_stopping import validation_losses
from flora_hf.app.recipe.callbacks.memory import peak_so_far
from flora_hf.app.recipe.callbacks.saving import TrialSave
from flora_hf.app.recipe.choices.schedule import Schedule
from flora_hf.app.recipe.folder import run_files
from flora_hf.app.recipe.inputs.examples import Examples
from flora_hf.app.recipe.inputs.general import Row, general_loss
from flora_hf.app.recipe.inputs.replay import with_own_samples
from flora_hf.app.recipe.report.card import write_run_card
from flora_hf.app.recipe.report.replies import ReplyTimer, write_replies
from flora_hf.app.recipe.settings.options import OWN_SAMPLES
from flora_hf.app.recipe.trainer import RecipeTrainer
from flora_hf.messages import logger
from flora_hf.optimizer import Flora
from flora_hf.placement.held.model import is_held, unpacking_off_the_heap
from flora_hf.placement.offload.model import is_offloaded, streaming_weights
from flora_hf.trainer.lookup import unwrap


class Trained(NamedTuple):
    """What a run knows once it has trained. It holds no weights, so it may outlive the model."""

    results: dict[str, Any]
    replies: list[dict[str, str]]  # from before training
    timer: ReplyTimer
    state: TrainerState
    objective: Objective


def train(trainer: RecipeTrainer, examples: Examples, general: Sequence[Row], checkpoint: Path | None) -> Trained:
    """Score the model as it came, and train it. If the results have a `best_step` of 0, it is not to be saved."""
    recipe, args, folder, (_, task, splits) = trainer.recipe, trainer.args, trainer.folder, examples
    results: dict[str, Any] = {f"{name}_{key}": n for name in splits for key, n in splits[name].counts.items()}
    timer = ReplyTimer(Schedule(recipe, vars(args), splits, args.world_size).steps if args.do_train else 0)

    # All that comes before training is of the base model also in a resumed run, which loads its checkpoint later.
    with _prefetching(trainer):
        trainer.prepare_objective(splits.values(), checkpoint)
    replies = _ask(trainer, examples, timer, 0)
    if args.do_train:
        results |= _measure_general(trainer, general, "before_general_loss")
        if recipe.run.predict_on_start or task.generates_to_score:
            results |= _score(trainer, examples, "before")
        if recipe.run.replay_file == OWN_SAMPLES:
            stored, path = checkpoint and checkpoint.parent / run_files.REPLAY_FILE, folder.path / run_files.REPLAY_FILE
            with _prefetching(trainer):
                trainer.train_dataset = with_own_samples(trainer, task, splits["train"], stored, path)
        results |= _train(trainer, checkpoint)
        if (loss := validation_losses(trainer.state.log_history).get(0)) is not None:
            # `before_loss` is the validation loss, so a language model's loss on the test rows gets another key.
            results |= {"before_test_loss": results["before_loss"]} if "before_loss" in results else {}
            results["before_loss"] = loss
    return Trained(results, replies, timer, trainer.state, trainer.objective)


def with_starting_weights(trainer: RecipeTrainer, trained: Trained) -> Trained:
    """Hand a run over to a new Trainer, whose model has just been loaded."""
    trainer.state, trainer.objective = trained.state, trained.objective
    parts = {"model": trainer.model, "processing_class": trainer.processing_class}
    TrialSave().on_train_begin(trainer.args, trainer.state, trainer.control, **parts)  # it mends the configs
    return trained


def save_and_score(
    trainer: RecipeTrainer, examples: Examples, general: Sequence[Row], trained: Trained, uses_cache: bool
) -> dict[str, Any]:
    """Return the results, as written to all_results.json. `uses_cache` is restored in the saved model's config."""
    args, folder, validation = trainer.args, trainer.folder, examples.splits.get("validation")
    results, replies = dict(trained.results), {"before": trained.replies}
    writes_card = args.do_train and run_files.may_write_card(folder.path)
    if is_replaced := "worse_step" in results:  # before saving, since FSDP shards a new model when it first runs
        with _prefetching(trainer):
            scores = validation_scores(trainer)
    if args.do_train:
        _save(trainer, uses_cache)
        results |= _measure_general(trainer, general, "general_loss")
        results |= {"general_tokens": sum(len(row["labels"]) - 1 for row in general)} if general else {}
        replies["after"] = _ask(trainer, examples, trained.timer, results["train_runtime"])
    elif args.should_save:
        folder.write_record(trainer.record)
    if validation:
        scores = scores if is_replaced else _final_scores(trainer)
        results |= {f"eval_{name}": scores[f"eval_{name}"] for name in trainer.objective.score_names}
    results |= _score(trainer, examples)
    if args.should_save:
        write_replies(folder.path / run_files.REPLIES_FILE, **replies)
        if validation and validation.origins:
            write_atomically(folder.path / run_files.HELD_OUT_FILE, "\n".join([*validation.origins, ""]))
        if writes_card:
            write_run_card(folder.path, trainer.record, results, trainer.state.log_history)
        write_json(folder.path / run_files.RESULTS_FILE, results)
        if args.do_train:
            _keep_one_copy(trainer, results)
    return results


def _keep_one_copy(trainer: RecipeTrainer, results: dict[str, Any]) -> None:
    """The run can still resume, from the checkpoint that has its final weights. Worse ones exist nowhere else."""
    folder = trainer.folder
    kept = folder.path / f"checkpoint-{results.get('best_step', results['train_steps'])}"
    if kept in folder.checkpoints():
        if trainer.recipe.args.save_total_limit == 1 and "worse_step" not in results:
            folder.remove_old_checkpoints(1, {kept.name})
        folder.share_weights_with(kept)


def _ask(trainer: RecipeTrainer, examples: Examples, timer: ReplyTimer, train_seconds: float) -> list[dict[str, str]]:
    if not ((validation := examples.splits.get("validation")) and trainer.args.do_predict):
        return []
    with _prefetching(trainer), timer.timing(train_seconds):
        is_slow = is_offloaded(trainer.model) or is_held(trainer.model)  # each token fetches or unpacks all weights
        stopping = [timer] if trainer.args.do_train and is_slow else []
        return examples.task.replies(trainer, validation, stopping)


def _measure_general(trainer: RecipeTrainer, general: Sequence[Row], key: str) -> dict[str, Any]:
    with _prefetching(trainer):
        return {key: general_loss(trainer, general)} if general else {}


def _prefetching(trainer: RecipeTrainer) -> ExitStack:
    """Fetch offloaded weights as training does, a block ahead. accelerate would wait for each layer's in turn."""
    with ExitStack() as stack:
        if trainer.recipe.trains_with_flora:
            stack.enter_context(streaming_weights(trainer.model))
            stack.enter_context(unpacking_off_the_heap(trainer.model))
        return stack.pop_all()


def _train(trainer: RecipeTrainer, checkpoint: Any) -> dict[str, Any]:
    if checkpoint is not None:
        logger.info(f"Resuming from {checkpoint}.")
    with _explaining_failures(trainer, checkpoint):
        metrics = trainer.train(resume_from_checkpoint=checkpoint and str(checkpoint)).metrics
        results = {name: metrics[name] for name in ("train_loss", "train_runtime")}
        results |= peak_so_far(trainer.args.device) | _optimizer_figures(trainer)
        results |= trainer.meter.figures(trainer.accelerator) | {"train_steps": trainer.state.global_step}
        with _prefetching(trainer):
            choice = choose_better_weights(trainer, checkpoint)
    if choice:
        trainer.stopper.raise_if_asked()
        results |= choice._asdict()
    elif trainer.args.load_best_model_at_end and trainer.state.best_model_checkpoint:
        results["best_step"] = trainer.state.best_global_step
    if losses := {step: loss for step, loss in validation_losses(trainer.state.log_history).items() if step}:
        lowest = min(losses, key=losses.__getitem__)
        results |= {
            "lowest_eval_step": lowest,
            "lowest_eval_loss": losses[lowest],
            "last_eval_loss": losses[max(losses)],
        }
    return results


def _save(trainer: RecipeTrainer, uses_cache: bool) -> None:
    with _explaining_failures(trainer, None):
        if trainer.recipe.run.merges_lora:
            merge_lora(trainer.model)
        trainer.model.config.use_cache = trainer.model.config.get_text_config().use_cache = uses_cache
        with trainer.folder.replacing_model(trainer.args.should_save) as unfinished:
            trainer.save_model(str(unfinished))
            if trainer.args.should_save and not trainer.recipe.run.starts_at_random:
                keep_published(trainer.recipe.run.model, unfinished)
        trainer.save_state()
    trainer.stopper.raise_if_asked()  # during the last evaluation


@contextmanager
def _explaining_failures(trainer: RecipeTrainer, checkpoint: Path | None) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if trainer.saving is not None:
            raise trainer.failed_save(error) from error
        if checkpoint is not None and isinstance(error, pickle.UnpicklingError | EOFError | SafetensorError):
            raise ValueError(
                f"Could not read {checkpoint}: it is damaged, or holds more than tensors and plain values. "
                "Delete it to resume from the one before."
            ) from error
        raise


def _optimizer_figures(trainer: RecipeTrainer) -> dict[str, float]:
    if not isinstance(optimizer := unwrap(trainer.optimizer), Flora):
        return {}
    trained = sum(weight.nbytes for weight in trainer.model.parameters() if weight.requires_grad)
    figures = {f"flora_{name}": value for name, value in optimizer.figures().items()}
    return figures | {"trained_weights_mib": trained / 2**20}


def _final_scores(trainer: RecipeTrainer) -> dict[str, float]:
    """Those of the weights that the Trainer ends with. Training may have measured them already."""
    step, history = final_step(trainer), trainer.state.log_history
    with _prefetching(trainer):
        logged = (one for one in reversed(history) if one["step"] == step and "eval_loss" in one)
        return next(logged, None) or trainer.evaluate()


def _score(trainer: RecipeTrainer, examples: Examples, prefix: str | None = None) -> dict[str, Any]:
    """Score the test rows, or in their place the validation rows. The keys begin with `prefix`, or name the split."""
    task, splits = examples.task, examples.splits
    has_score = task.generates_to_score or (trainer.recipe.task.train_val_split and not task.predicts_tokens)
    rows = splits.get("test") or (splits.get("validation") if trainer.args.do_predict and has_score else None)
    if rows is None:
        return {}
    prefix = prefix or ("test" if "test" in splits else "eval")
    with _prefetching(trainer):
        scored = task.score_replies(trainer, rows) if task.generates_to_score else task.test(trainer, rows)
        if task.generates_to_score and rows is examples.splits.get("test"):
            scored = scored._replace(scores=task.test(trainer, rows).scores | scored.scores)
    if prefix != "before" and trainer.args.should_save and scored.predictions:
        lines = "".join(f"{' '.join(text.split())}\n" for text in scored.predictions)
        (trainer.folder.path / run_files.PREDICTIONS_FILE).write_text(lines, encoding="utf-8")
        write_json(trainer.folder.path / run_files.ROW_SCORES_FILE, scored.by_row, indent=None)
    return {f"{prefix}_{name}": value for name, value in scored.scores.items()}
