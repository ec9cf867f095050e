"""One run of a recipe: check, load, train, generate, score."""

import logging
import pickle
from contextlib import nullcontext
from typing import Any

from safetensors import SafetensorError
from transformers import set_seed

from flora_hf.app.files.writing import write_atomically, write_json
from flora_hf.app.models.lora import merge_lora
from flora_hf.app.recipe.choices import choose
from flora_hf.app.recipe.memory import peak_so_far
from flora_hf.app.recipe.model import config_of, load_model, load_task
from flora_hf.app.recipe.options import RunOptions
from flora_hf.app.recipe.out_of_memory import advising_on_memory
from flora_hf.app.recipe.output import (
    HELD_OUT_FILE,
    PREDICTIONS_FILE,
    REPLIES_FILE,
    RESULTS_FILE,
    ROW_SCORES_FILE,
    RunFolder,
    read_record,
)
from flora_hf.app.recipe.replies import write_replies
from flora_hf.app.recipe.settings import Recipe
from flora_hf.app.recipe.training import RecipeTrainer
from flora_hf.app.tasks import data
from flora_hf.app.tasks.options import DataOptions
from flora_hf.app.tasks.task import Split, Task
from flora_hf.compat import transformers as compat
from flora_hf.layers.selection import select
from flora_hf.optimizer import Flora
from flora_hf.trainer.checks import check_arguments
from flora_hf.trainer.creation import resolve_config
from flora_hf.trainer.registration import unwrap

logger = logging.getLogger("flora_hf")


def run_recipe(recipe: Recipe, args: Any) -> dict[str, Any]:
    """Return the results, as written to all_results.json."""
    options, task_options, settings = recipe
    if args.optim == compat.NAME and args.do_train:
        check_arguments(args, resolve_config(args))
    data.check_files(task_options)
    wanted = _wanted_splits(task_options, args)
    folder = RunFolder(args.output_dir, settings)
    checkpoint = folder.starting_point(args.resume_from_checkpoint, options.overwrite_output_dir)

    config = config_of(options)
    with args.main_process_first(desc="reading the data"):  # the others find it in the cache
        task = load_task(options, task_options, config)
        splits = task.load_splits(wanted, args.seed if args.data_seed is None else args.data_seed)
    _do_without_missing(splits, task_options, args)
    folder.data = {name: split.digest for name, split in splits.items() if name != "test"}
    if checkpoint is not None:
        folder.check_data(checkpoint)
    folder.chosen = choose(recipe, args, config, task, splits, read_record(checkpoint.parent) if checkpoint else {})

    room = folder.room_for_weights() if "device_map" in folder.chosen else nullcontext()
    with advising_on_memory(recipe, args, folder), room:
        uses_cache = getattr(config, "use_cache", True)
        args.use_cache = uses_cache and not args.do_train
        trainer = _build_trainer(options, args, config, task, splits, folder)
        trainer.accelerator.wait_for_everyone()  # all have looked at the folder before it changes
        with folder.claimed(options.overwrite_output_dir) if args.should_save else nullcontext():
            return _run(recipe, trainer, task, splits, checkpoint, uses_cache)


def _build_trainer(
    options: RunOptions, args: Any, config: Any, task: Task, splits: dict[str, Split], folder: RunFolder
) -> RecipeTrainer:
    set_seed(args.seed)
    model = load_model(options, config, task, folder.chosen, folder.room)
    if args.optim == compat.NAME and args.do_train:  # its errors must come before anything is overwritten
        select(model, [weight for weight in model.parameters() if weight.requires_grad], resolve_config(args))
    trainer = RecipeTrainer(
        folder,
        options.trace_memory,
        task.predicts_tokens,
        model=model,
        args=args,
        data_collator=task.collator,
        train_dataset=splits["train"].rows if "train" in splits else None,
        eval_dataset=splits["validation"].rows if "validation" in splits else None,
        processing_class=task.processor,
    )
    if args.train_sampling_strategy == "group_by_length":
        trainer.group_by_length(splits["train"].lengths if "train" in splits else None)
    if options.merges_lora and trainer.is_fsdp_enabled:
        raise ValueError("lora_rank on random weights ends by merging the adapters, which FSDP has sharded. Use DDP.")
    return trainer


def _run(
    recipe: Recipe, trainer: RecipeTrainer, task: Task, splits: dict[str, Split], checkpoint: Any, uses_cache: bool
) -> dict[str, Any]:
    args, folder, validation = trainer.args, trainer.folder, splits.get("validation")
    results: dict[str, Any] = {
        f"{name}_{key}": count for name, split in splits.items() for key, count in split.counts.items()
    }
    scored, prefix = splits.get("test"), "test"
    if scored is None and args.do_predict and recipe.task.train_val_split and not task.predicts_tokens:
        scored, prefix = validation, "eval"

    def ask() -> list[dict[str, str]]:
        return task.replies(trainer, validation) if validation and args.do_predict else []

    replies = {"before": ask()}  # also in a resumed run, as its checkpoint is not loaded yet
    if args.do_train:
        if recipe.run.predict_on_start and scored:
            results |= _score(trainer, task, scored, "before")
        args.eval_on_start = args.eval_on_start and checkpoint is None  # or else the checkpoint's history has it
        results |= _train(trainer, checkpoint, uses_cache, recipe.run.merges_lora)
        if (loss := _logged_loss(trainer, step=0)) is not None:
            results |= {"before_test_loss": results["before_loss"]} if "before_loss" in results else {}
            results["before_loss"] = loss
        replies["after"] = ask()
    elif args.should_save:
        folder.record_start()
    if validation:
        results["eval_loss"] = _validation_loss(trainer)
    if scored:
        results |= _score(trainer, task, scored, prefix)
    if args.should_save:
        write_replies(folder.path / REPLIES_FILE, **replies)
        if validation and validation.origins:
            write_atomically(folder.path / HELD_OUT_FILE, "".join(f"{origin}\n" for origin in validation.origins))
        write_json(folder.path / RESULTS_FILE, results)
    return results


def _wanted_splits(options: DataOptions, args: Any) -> list[str]:
    if args.do_train and not options.has_split("train"):
        train = options.flag_of("train")
        raise ValueError(f"There is no training data. Pass {train} or --dataset_name, or --do_train false.")
    wanted = {"train": args.do_train, "validation": args.do_eval, "test": args.do_predict}
    return [split for split, is_wanted in wanted.items() if is_wanted]


def _do_without_missing(splits: dict[str, Split], options: DataOptions, args: Any) -> None:
    validation, test = options.flag_of("validation"), options.flag_of("test")
    if args.do_train and "train" not in splits:
        raise ValueError(f"The data set {options.dataset_name} has no split named train. Pass its files instead.")
    if not splits:
        raise ValueError(f"There is nothing to train on or to score. Pass {test} or {validation}.")
    if args.do_predict and "test" not in splits and not (options.train_val_split and "validation" in splits):
        logger.warning(f"There is no {test}, so nothing is generated or scored.")
    if "validation" not in splits:
        if args.do_train and args.eval_strategy != "no":
            logger.warning(f"There is no {validation}, so the run keeps its last weights, not its best.")
        args.eval_strategy = type(args.eval_strategy)("no")
        args.load_best_model_at_end = args.eval_on_start = False


def _train(trainer: RecipeTrainer, checkpoint: Any, uses_cache: bool, merges_lora: bool) -> dict[str, Any]:
    if checkpoint is not None:
        logger.info(f"Resuming from {checkpoint}.")
    try:
        metrics = trainer.train(resume_from_checkpoint=checkpoint and str(checkpoint)).metrics
        results = {
            "train_loss": metrics["train_loss"],
            "train_runtime": metrics["train_runtime"],
            **peak_so_far(trainer.args.device),
            **_optimizer_figures(trainer),
        }
        if merges_lora:
            merge_lora(trainer.model)
        if trainer.args.should_save:  # they describe weights that are about to be replaced
            (trainer.folder.path / RESULTS_FILE).unlink(missing_ok=True)
        trainer.model.config.use_cache = uses_cache
        trainer.save_model()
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
    return results | trainer.meter.figures(trainer.accelerator)


def _optimizer_figures(trainer: RecipeTrainer) -> dict[str, float]:
    if not isinstance(optimizer := unwrap(trainer.optimizer), Flora):
        return {}
    trained = sum(weight.nbytes for weight in trainer.model.parameters() if weight.requires_grad)
    return {f"flora_{name}": value for name, value in optimizer.figures().items()} | {
        "trained_weights_mib": trained / 2**20
    }


def _validation_loss(trainer: RecipeTrainer) -> float:
    """Of the weights that the run ends with. Training may have measured it already."""
    state = trainer.state
    step = state.best_global_step if trainer.args.load_best_model_at_end else state.global_step
    known = _logged_loss(trainer, step)
    return trainer.evaluate()["eval_loss"] if known is None else known


def _logged_loss(trainer: RecipeTrainer, step: int) -> float | None:
    entries = (entry for entry in reversed(trainer.state.log_history) if "eval_loss" in entry)
    return next((entry["eval_loss"] for entry in entries if entry["step"] == step), None)


def _score(trainer: RecipeTrainer, task: Task, test: Split, prefix: str) -> dict[str, Any]:
    scored = task.test(trainer, test)
    if prefix != "before" and trainer.args.should_save and scored.predictions:
        lines = "".join(f"{' '.join(text.split())}\n" for text in scored.predictions)
        (trainer.folder.path / PREDICTIONS_FILE).write_text(lines, encoding="utf-8")
        write_json(trainer.folder.path / ROW_SCORES_FILE, scored.by_row, indent=None)
    return {f"{prefix}_{name}": value for name, value in scored.scores.items()}
