"""One run of a recipe: check, load, train, generate, score."""

import logging
import math
import pickle
import sys
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import torch
from safetensors import SafetensorError
from transformers import set_seed

from flora_hf.optimizer import Flora
from flora_hf.tasks import data, models
from flora_hf.tasks.batches import Collator, padding_id
from flora_hf.tasks.generation import generate
from flora_hf.tasks.language_modeling import LanguageModeling
from flora_hf.tasks.options import RecipeOptions
from flora_hf.tasks.output import PREDICTIONS_FILE, RESULTS_FILE, RunFolder, write_json
from flora_hf.tasks.summarization import Summarization
from flora_hf.tasks.task import Task, TextToText
from flora_hf.tasks.trainer import RecipeTrainer
from flora_hf.tasks.translation import Translation
from flora_hf.trainer import compat
from flora_hf.trainer.checks import check_arguments
from flora_hf.trainer.creation import resolve_config, unwrap

logger = logging.getLogger("flora_hf")

TASKS: dict[str, type[Task]] = {
    "summarization": Summarization,
    "translation": Translation,
    "language-modeling": LanguageModeling,
}


def run_recipe(options: RecipeOptions, args: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the results, as written to all_results.json. `settings` tell this run from another."""
    if args.optim == compat.NAME and args.do_train:
        check_arguments(args, resolve_config(args))
    data.check_files(options)
    folder = RunFolder(args.output_dir, settings)
    checkpoint = folder.starting_point(args.resume_from_checkpoint, options.overwrite_output_dir)

    assert options.model_name_or_path is not None
    config = models.load_model_config(options.model_name_or_path, options.config_overrides)
    task = TASKS[options.task](options, models.load_tokenizer(options.model_name_or_path), config)
    with args.main_process_first(desc="reading the data"):  # the others find it in the cache
        splits = {name: data.load_split(options, task, name) for name in _needed_splits(options, args)}
    set_seed(args.seed)
    model = models.load_model(options, config)
    args.use_cache = getattr(config, "use_cache", True) and not args.do_train
    trainer = RecipeTrainer(
        folder,
        model=model,
        args=args,
        data_collator=Collator(padding_id(task.tokenizer)),
        train_dataset=splits["train"].tokens if "train" in splits else None,
        eval_dataset=splits["validation"].tokens if "validation" in splits else None,
        processing_class=task.tokenizer,
    )
    if args.optim == compat.NAME and args.do_train:
        Flora(model, config=resolve_config(args)).detach()  # its errors must come before anything is overwritten

    trainer.accelerator.wait_for_everyone()  # all have looked at the folder before it changes
    with folder.claimed(options.overwrite_output_dir) if args.should_save else nullcontext():
        results = {f"{name}_{key}": count for name, split in splits.items() for key, count in split.counts.items()}
        if args.do_train:
            if options.predict_on_start and "test" in splits:
                results |= _score(trainer, task, splits["test"], options, "before")
            results |= _train(trainer, checkpoint)
        elif args.should_save:
            folder.record_start()
        if "validation" in splits:
            results["eval_loss"] = trainer.evaluate()["eval_loss"]
        if "test" in splits:
            results |= _score(trainer, task, splits["test"], options, "test")
        if args.should_save:
            write_json(folder.path / RESULTS_FILE, results)
    return results


def _needed_splits(options: RecipeOptions, args: Any) -> list[str]:
    wanted = {"train": args.do_train, "validation": args.do_eval, "test": args.do_predict}
    if args.do_train and not data.has_split(options, "train"):
        raise ValueError("There is no training data. Pass --train_file or --dataset_name, or --do_train false.")
    needed = [split for split, is_wanted in wanted.items() if is_wanted and data.has_split(options, split)]
    if not needed:
        raise ValueError("There is nothing to train on or to score. Pass --test_file or --validation_file.")
    if args.do_predict and "test" not in needed:
        logger.warning("There is no --test_file, so nothing is generated or scored.")
    if "validation" not in needed and args.eval_strategy != "no":
        if args.do_train:
            logger.warning("There is no --validation_file, so the run keeps its last weights, not its best.")
        args.eval_strategy, args.load_best_model_at_end = type(args.eval_strategy)("no"), False
    return needed


def _train(trainer: RecipeTrainer, checkpoint: Any) -> dict[str, Any]:
    if checkpoint is not None:
        logger.info(f"Resuming from {checkpoint}.")
    try:
        metrics = trainer.train(resume_from_checkpoint=checkpoint and str(checkpoint)).metrics
        results = {
            "train_loss": metrics["train_loss"],
            "train_runtime": metrics["train_runtime"],
            **_peak_memory(trainer),
        }
        if trainer.args.should_save:  # they describe weights that are about to be replaced
            (trainer.folder.path / RESULTS_FILE).unlink(missing_ok=True)
        trainer.model.config.use_cache = True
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
    if trainer.seconds:
        tokens = trainer.accelerator.reduce(torch.as_tensor(trainer.tokens, device=trainer.args.device).float(), "sum")
        results["train_tokens_per_second"] = round(tokens.item() / trainer.seconds, 1)
    if isinstance(optimizer := unwrap(trainer.optimizer), Flora):
        results |= {f"flora_{name}": value for name, value in optimizer.figures().items()}
        results["trained_weights_mib"] = sum(w.nbytes for w in trainer.model.parameters() if w.requires_grad) / 2**20
    return results


def _peak_memory(trainer: RecipeTrainer) -> dict[str, float]:
    """Of the device's tensors where torch counts them, and otherwise of this process."""
    device = getattr(torch, trainer.args.device.type)
    if hasattr(device, "max_memory_allocated"):
        return {"peak_device_mib": round(device.max_memory_allocated() / 2**20)}
    if sys.platform == "win32":
        return {}
    import resource

    unit = 2**20 if sys.platform == "darwin" else 2**10
    return {"peak_process_mib": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)}


def _score(trainer: RecipeTrainer, task: Task, test: data.Split, options: RecipeOptions, prefix: str) -> dict[str, Any]:
    if not isinstance(task, TextToText):
        loss = trainer.predict(test.tokens).metrics["test_loss"]
        return {f"{prefix}_loss": loss, f"{prefix}_perplexity": math.exp(min(loss, 700))}
    model, batch_size = trainer.model.to(trainer.args.device), trainer.args.per_device_eval_batch_size
    predictions = generate(model, task, test.tokens, batch_size, options.num_beams, trainer.accelerator)
    if prefix == "test" and trainer.args.should_save:
        lines = "".join(f"{' '.join(text.split())}\n" for text in predictions)
        (trainer.folder.path / PREDICTIONS_FILE).write_text(lines, encoding="utf-8")
    return {f"{prefix}_{name}": value for name, value in task.score(predictions, list(test.texts["1"])).items()}
