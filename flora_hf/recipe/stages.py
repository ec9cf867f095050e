"""One run of a recipe: check, load, train, generate, score."""

import logging
import pickle
from contextlib import nullcontext
from typing import Any

from safetensors import SafetensorError
from transformers import set_seed

from flora_hf.compat import transformers as compat
from flora_hf.files.writing import write_json
from flora_hf.layers.selection import select
from flora_hf.models.lora import merge_lora
from flora_hf.optimizer import Flora
from flora_hf.recipe.memory import peak_so_far
from flora_hf.recipe.model import config_of, load_model, load_task
from flora_hf.recipe.output import PREDICTIONS_FILE, RESULTS_FILE, ROW_SCORES_FILE, RunFolder
from flora_hf.recipe.settings import Recipe
from flora_hf.recipe.training import RecipeTrainer
from flora_hf.tasks import data
from flora_hf.tasks.options import DataOptions
from flora_hf.tasks.task import Split, Task
from flora_hf.trainer.checks import check_arguments
from flora_hf.trainer.creation import resolve_config, unwrap

logger = logging.getLogger("flora_hf")


def run_recipe(recipe: Recipe, args: Any) -> dict[str, Any]:
    """Return the results, as written to all_results.json."""
    options, task_options, settings = recipe
    flora = resolve_config(args) if args.optim == compat.NAME and args.do_train else None
    if flora is not None:
        check_arguments(args, flora)
    data.check_files(task_options)
    folder = RunFolder(args.output_dir, settings)
    checkpoint = folder.starting_point(args.resume_from_checkpoint, options.overwrite_output_dir)

    config = config_of(options)
    with args.main_process_first(desc="reading the data"):  # the others find it in the cache
        task = load_task(options, task_options, config)
        splits = {name: task.load_split(name) for name in _needed_splits(task_options, args)}
    set_seed(args.seed)
    model = load_model(options, config, task)
    if flora is not None:  # its errors must come before anything is overwritten
        select(model, [weight for weight in model.parameters() if weight.requires_grad], flora)
    uses_cache = getattr(config, "use_cache", True)
    args.use_cache = uses_cache and not args.do_train
    trainer = RecipeTrainer(
        folder,
        options.trace_memory,
        model=model,
        args=args,
        data_collator=task.collator,
        train_dataset=splits["train"].rows if "train" in splits else None,
        eval_dataset=splits["validation"].rows if "validation" in splits else None,
        processing_class=task.processor,
    )

    merges = bool(options.lora_rank and options.starts_at_random)
    if merges and trainer.is_fsdp_enabled:
        raise ValueError("lora_rank on random weights ends by merging the adapters, which FSDP has sharded. Use DDP.")

    trainer.accelerator.wait_for_everyone()  # all have looked at the folder before it changes
    with folder.claimed(options.overwrite_output_dir) if args.should_save else nullcontext():
        results: dict[str, Any] = {
            f"{name}_{key}": count for name, split in splits.items() for key, count in split.counts.items()
        }
        if args.do_train:
            if options.predict_on_start and "test" in splits:
                results |= _score(trainer, task, splits["test"], "before")
            results |= _train(trainer, checkpoint, uses_cache, merges)
        elif args.should_save:
            folder.record_start()
        if "validation" in splits:
            results["eval_loss"] = _validation_loss(trainer)
        if "test" in splits:
            results |= _score(trainer, task, splits["test"], "test")
        if args.should_save:
            write_json(folder.path / RESULTS_FILE, results)
    return results


def _needed_splits(options: DataOptions, args: Any) -> list[str]:
    wanted = {"train": args.do_train, "validation": args.do_eval, "test": args.do_predict}
    train, validation, test = map(options.flag_of, wanted)
    if args.do_train and not options.has_split("train"):
        raise ValueError(f"There is no training data. Pass {train} or --dataset_name, or --do_train false.")
    needed = [split for split, is_wanted in wanted.items() if is_wanted and options.has_split(split)]
    if not needed:
        raise ValueError(f"There is nothing to train on or to score. Pass {test} or {validation}.")
    if args.do_predict and "test" not in needed:
        logger.warning(f"There is no {test}, so nothing is generated or scored.")
    if "validation" not in needed and args.eval_strategy != "no":
        if args.do_train:
            logger.warning(f"There is no {validation}, so the run keeps its last weights, not its best.")
        args.eval_strategy, args.load_best_model_at_end = type(args.eval_strategy)("no"), False
    return needed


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
    known = [entry["eval_loss"] for entry in state.log_history if "eval_loss" in entry and entry["step"] == step]
    return known[-1] if known else trainer.evaluate()["eval_loss"]


def _score(trainer: RecipeTrainer, task: Task, test: Split, prefix: str) -> dict[str, Any]:
    scored = task.test(trainer, test)
    if prefix == "test" and trainer.args.should_save and scored.predictions:
        lines = "".join(f"{' '.join(text.split())}\n" for text in scored.predictions)
        (trainer.folder.path / PREDICTIONS_FILE).write_text(lines, encoding="utf-8")
        write_json(trainer.folder.path / ROW_SCORES_FILE, scored.by_row, indent=None)
    return {f"{prefix}_{name}": value for name, value in scored.scores.items()}
