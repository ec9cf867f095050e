"""One run of `flora-hf train`. It flows one way, and no stage changes what an earlier one gave it:

settings → examples → run plan → TrainingArguments → train → evaluate → save
"""

import pickle
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from safetensors import SafetensorError
from transformers import TrainingArguments, set_seed

from flora_hf.app.files.writing import write_atomically, write_json
from flora_hf.app.models.lora import merge_lora
from flora_hf.app.recipe import output
from flora_hf.app.recipe.examples import Examples, load_examples
from flora_hf.app.recipe.memory import peak_so_far
from flora_hf.app.recipe.model import load_model
from flora_hf.app.recipe.out_of_memory import advising_on_memory
from flora_hf.app.recipe.record import RunRecord, read_record
from flora_hf.app.recipe.replies import write_replies
from flora_hf.app.recipe.run_plan import make_run_plan
from flora_hf.app.recipe.settings import Recipe
from flora_hf.app.recipe.training import RecipeTrainer
from flora_hf.app.tasks import data
from flora_hf.app.tasks.task import Split, Task
from flora_hf.compat import transformers as compat
from flora_hf.compat.accelerate import start_processes
from flora_hf.layers.selection import select
from flora_hf.messages import logger
from flora_hf.optimizer import Flora
from flora_hf.trainer.checks import check_arguments
from flora_hf.trainer.creation import resolve_config
from flora_hf.trainer.lookup import unwrap


def run_recipe(recipe: Recipe) -> dict[str, Any]:
    """Return the results, as written to all_results.json."""
    options, processes = recipe.run, start_processes(recipe.args)
    trains_with_flora = recipe.args.optim == compat.NAME and recipe.args.do_train
    if trains_with_flora:
        _check_set_up(recipe, processes)
    data.check_files(recipe.task)
    folder = output.RunFolder(recipe.args.output_dir, recipe.settings)
    checkpoint = folder.starting_point(recipe.args.resume_from_checkpoint, options.overwrite_output_dir)

    examples = load_examples(recipe)
    if checkpoint is not None:
        folder.check_data(checkpoint, examples.digests)
    plan = make_run_plan(recipe, examples, read_record(checkpoint.parent) if checkpoint else None)
    args = TrainingArguments(**plan.training)
    record = RunRecord(folder.settings, examples.digests, dict(plan.chosen))
    uses_cache = getattr(examples.config, "use_cache", True)  # the Trainer overwrites this in the model's config
    offloading: Any = folder.offload_folder() if plan.device_map else nullcontext()
    with advising_on_memory(recipe, args, folder), offloading as offload_folder:
        set_seed(args.seed)
        model = load_model(options, examples.config, examples.task, plan.dtype, plan.device_map, offload_folder)
        if trains_with_flora:  # options that do not suit the model must fail before anything is overwritten
            select(model, [weight for weight in model.parameters() if weight.requires_grad], resolve_config(args))
        trainer = RecipeTrainer(recipe, folder, record, examples, model=model, args=args)
        if options.merges_lora and trainer.is_fsdp_enabled:
            raise ValueError("lora_rank on random weights ends by merging adapters, which FSDP has sharded. Use DDP.")
        trainer.accelerator.wait_for_everyone()  # all have looked at the folder before it changes
        with folder.claimed(options.overwrite_output_dir, offload_folder) if args.should_save else nullcontext():
            return _run(trainer, examples, checkpoint, uses_cache)


def _check_set_up(recipe: Recipe, processes: Any) -> None:
    """Refuse what FLORA cannot train before any data is read, and so before `TrainingArguments` is built."""
    gpus = torch.cuda.device_count() if processes.num_processes == 1 and processes.device.type == "cuda" else 1
    machine = {"device": processes.device, "world_size": processes.num_processes, "n_gpu": gpus}
    check_arguments(SimpleNamespace(**vars(recipe.args), **machine), recipe.flora.config)


def _run(trainer: RecipeTrainer, examples: Examples, checkpoint: Path | None, uses_cache: bool) -> dict[str, Any]:
    recipe, args, folder, (_, task, splits) = trainer.recipe, trainer.args, trainer.folder, examples
    validation = splits.get("validation")
    results: dict[str, Any] = {f"{name}_{key}": n for name in splits for key, n in splits[name].counts.items()}
    scored, prefix = splits.get("test"), "test"
    if scored is None and args.do_predict and recipe.task.train_val_split and not task.predicts_tokens:
        scored, prefix = validation, "eval"

    def ask() -> list[dict[str, str]]:
        return task.replies(trainer, validation) if validation and args.do_predict else []

    replies = {"before": ask()}  # a resumed run has not loaded its checkpoint yet, so this holds there too
    if args.do_train:
        if recipe.run.predict_on_start and scored:
            results |= _score(trainer, task, scored, "before")
        results |= _train(trainer, checkpoint, uses_cache)
        if (loss := _logged_loss(trainer, step=0)) is not None:
            results |= {"before_test_loss": results["before_loss"]} if "before_loss" in results else {}
            results["before_loss"] = loss
        replies["after"] = ask()
    elif args.should_save:
        trainer.record.write(folder.path)
    if validation:
        results["eval_loss"] = _validation_loss(trainer)
    if scored:
        results |= _score(trainer, task, scored, prefix)
    if args.should_save:
        write_replies(folder.path / output.REPLIES_FILE, **replies)
        if validation and validation.origins:
            write_atomically(folder.path / output.HELD_OUT_FILE, "\n".join([*validation.origins, ""]))
        write_json(folder.path / output.RESULTS_FILE, results)
    return results


def _train(trainer: RecipeTrainer, checkpoint: Any, uses_cache: bool) -> dict[str, Any]:
    if checkpoint is not None:
        logger.info(f"Resuming from {checkpoint}.")
    try:
        metrics = trainer.train(resume_from_checkpoint=checkpoint and str(checkpoint)).metrics
        results = {name: metrics[name] for name in ("train_loss", "train_runtime")}
        results |= peak_so_far(trainer.args.device) | _optimizer_figures(trainer)
        if trainer.recipe.run.merges_lora:
            merge_lora(trainer.model)
        if trainer.args.should_save:  # they describe weights that are about to be replaced
            (trainer.folder.path / output.RESULTS_FILE).unlink(missing_ok=True)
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
    figures = {f"flora_{name}": value for name, value in optimizer.figures().items()}
    return figures | {"trained_weights_mib": trained / 2**20}


def _validation_loss(trainer: RecipeTrainer) -> float:
    """The loss of the weights that the run ends with. Training may have measured it already."""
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
        (trainer.folder.path / output.PREDICTIONS_FILE).write_text(lines, encoding="utf-8")
        write_json(trainer.folder.path / output.ROW_SCORES_FILE, scored.by_row, indent=None)
    return {f"{prefix}_{name}": value for name, value in scored.scores.items()}
