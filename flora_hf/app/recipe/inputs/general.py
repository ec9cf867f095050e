"""General text, on which a run measures what the model forgets.

general.txt has passages of many kinds, which a model wrote for this project. So no published model has trained on them.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from flora_hf.app.files import paths
from flora_hf.app.files.rows import Document
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.app.tasks.examples import Example, ParsedRow, Tally
from flora_hf.app.tasks.language_modeling import LanguageModeling, LanguageModelingOptions
from flora_hf.app.tasks.task import Split
from flora_hf.compat.accelerate import cannot_evaluate_before_training
from flora_hf.messages import logger

BLOCK_TOKENS, MOST_TOKENS = 128, 16384
# Of the tokens that a run trains on. Two forward passes over these take about 3% of the time of training.
TOKEN_SHARE = 1 / 32
_PASSAGES = Path(__file__).with_name("general.txt")

Row = dict[str, list[int]]


def text_task(task: Any, block_size: int, **options: Any) -> LanguageModeling:
    """A reader of plain text, for the tokenizer and the model of `task`."""
    own = LanguageModelingOptions(block_size=min(block_size, task.max_length), **options)
    return LanguageModeling(own, task.tokenizer, task.model_config)


def general_rows(recipe: Recipe, task: Any, train: Split | None) -> list[Row]:
    """As many as the length of the run affords. None if the run cannot forget, or is not evaluated."""
    options, args = recipe.run, recipe.args
    can_forget = task.predicts_tokens and not options.starts_at_random and train is not None
    if not (can_forget and args.do_eval and task.max_length > 1 and task.tokenizer.eos_token_id is not None):
        if options.general_file:
            raise ValueError("--general_file is for a pretrained model that is trained, and evaluated. Drop it.")
        return []
    if cannot_evaluate_before_training():
        logger.warning("Under FSDP, measuring what the model forgets needs accelerate 1.16, so it is left out.")
        return []
    reader, rows = text_task(task, BLOCK_TOKENS), list[Row]()
    tokens = min(MOST_TOKENS, TOKEN_SHARE * _trained_tokens(recipe, train, task.max_length))  # type: ignore[arg-type]
    vocabulary = getattr(task.model_config.get_text_config(), "vocab_size", np.inf)
    for example in _first_blocks(reader, options.general_file):
        # The end of a passage is left out. A chat model's end of text ends its turns, and it learns where that goes.
        ids = example.input_ids[: -1 if example.input_ids[-1] == task.tokenizer.eos_token_id else None]
        if len(ids) > 1 and max(ids) < vocabulary:
            rows.append({"input_ids": ids, "labels": ids})
            if (tokens := tokens - len(ids)) < BLOCK_TOKENS / 2:
                break
    if options.general_file and not rows:
        raise ValueError(f"--general_file {options.general_file} has no text.")
    return rows


def general_loss(trainer: Any, rows: Sequence[Row]) -> float:
    with torch.random.fork_rng(devices=[]):  # a data loader draws a seed, which would change the run's dropout
        return float(trainer.predict(rows).metrics["test_loss"])


def _first_blocks(reader: LanguageModeling, file: str | None) -> Iterator[Example]:
    """Of a file with many documents only the start of each is used, so that few tokens cover many subjects."""
    if file is None:
        texts = _PASSAGES.read_text(encoding="utf-8").strip().split("\n\n")
        yield from reader.examples([ParsedRow(Document(text, True), "") for text in texts], Tally())
        return
    for path in paths.expand([file], "--general_file", "validation"):
        is_one_document, last = path.suffix.lower() in (".txt", ".md"), None
        for example in reader.examples(reader.rows_in(path), Tally()):
            if is_one_document or example.where != last:
                yield example
            last = example.where


def _trained_tokens(recipe: Recipe, train: Split, longest: int) -> float:
    args = recipe.args
    if args.max_steps <= 0:
        return float(args.num_train_epochs * np.sum(train.lengths))
    rows = recipe.run.total_batch_size or args.per_device_train_batch_size * args.gradient_accumulation_steps
    return float(args.max_steps * rows * (longest if train.lengths is None else np.mean(train.lengths)))
