"""Replay: training on some general rows beside the user's, so that the model forgets less."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import datasets
import torch
from accelerate.utils import broadcast_object_list
from transformers import GenerationConfig

from flora_hf.app.files import paths
from flora_hf.app.files.writing import write_json
from flora_hf.app.recipe.inputs.general import BLOCK_TOKENS, Row, text_task
from flora_hf.app.recipe.settings.options import OWN_SAMPLES
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.app.tasks import data
from flora_hf.app.tasks.chat.task import Chat
from flora_hf.app.tasks.generation import in_smaller_batches_if_needed, ready_to_generate
from flora_hf.app.tasks.mixing import Share, mixed
from flora_hf.app.tasks.options import SPLIT_NAMES
from flora_hf.app.tasks.task import Split
from flora_hf.messages import logger

FORMAT_VERSION = 1
MOST_SAMPLES, SAMPLES_AT_ONCE = 1024, 64
_OPENINGS = (
    "The", "I", "In", "We", "A", "This", "If", "When", "It", "You", "As", "For", "Our", "My", "There", "After", "On",
    "He", "She", "What", "How", "With", "Many", "They",
)  # fmt: skip
_COLUMNS = ["input_ids", "labels", "images"]
_FILE_OPTIONS = (
    "encoding", "column_names", "sheet", "dataset_name", "validation_file", "train_val_split", *SPLIT_NAMES,
)  # fmt: skip


def with_replay(recipe: Recipe, task: Any, train: Split) -> Split:
    """Add the general rows to the training split. The model's own samples get blank rows, until it is loaded."""
    if train.lengths is None:
        raise ValueError("--replay_file cannot be mixed into a stream. Drop it, or --streaming.")
    count = math.ceil(recipe.run.replay_ratio * len(train.rows))
    # They are about as long as the user's rows, so they add that share of the time, and need no more memory.
    length = min(int(train.lengths.max()), max(BLOCK_TOKENS // 2, round(train.lengths.mean())))
    if recipe.run.replay_file == OWN_SAMPLES:
        blank = [0] * min(length, BLOCK_TOKENS)
        rows, digest = [{"input_ids": blank, "labels": blank}], ""
    else:
        general = _read(recipe, task, count, length)
        rows, digest = list(general.rows.select(range(min(count, len(general.rows))))), f"+{general.digest}"
    logger.info(f"{count:,} general rows are replayed among the {len(train.rows):,} training rows.")
    train = _joined(train, len(train.rows), rows, count)
    counts, longest = train.counts | {"rows_replayed": count}, int(train.lengths.max())
    return train._replace(counts=counts, digest=f"{train.digest}{digest}", longest=(longest, longest))


def with_own_samples(trainer: Any, task: Any, train: Split, stored: Path | None, path: Path) -> Any:
    """Return the training rows with samples in place of the blank ones. A resumed run reads them from `stored`."""
    count, length = train.counts["rows_replayed"], int(train.lengths[-1])
    if stored and stored.exists():
        samples = json.loads(stored.read_bytes())["samples"]
    else:
        logger.info("The model writes general text of its own, to replay ...")
        drawn = _samples(trainer, task, min(count, MOST_SAMPLES), length)
        (samples,) = broadcast_object_list([drawn])
    if trainer.args.should_save:
        write_json(path, {"format_version": FORMAT_VERSION, "samples": samples}, indent=None)
    return _joined(train, len(train.rows) - count, [{"input_ids": ids, "labels": ids} for ids in samples], count).rows


def _read(recipe: Recipe, task: Any, count: int, length: int) -> Split:
    """Read conversations as the run's task does, and anything else as plain text."""
    file = str(recipe.run.replay_file)
    first = paths.expand([file], "--replay_file", "train")[0]
    if isinstance(task, Chat) and not _is_plain_text(task, first):
        unset: dict[str, Any] = dict.fromkeys([*_FILE_OPTIONS, *(f"{part}_column" for part in task.named._fields)])
        reader: Any = task.reading(replace(task.options, **unset, train_file=file, max_train_samples=count))
    else:
        reader = text_task(task, length, train_file=file, max_train_samples=count)
    return data.load_splits(data.Sources(reader), ["train"], recipe.data_seed)["train"]


def _is_plain_text(task: Any, path: Path) -> bool:
    try:
        next(text_task(task, BLOCK_TOKENS).rows_in(path), None)
    except ValueError:
        return False
    return True


def _joined(train: Split, own: int, general: list[Row], count: int) -> Split:
    """The first `own` training rows, and `count` general ones."""
    rows = train.rows.select_columns(_COLUMNS)
    columns = {name: [row.get(name, []) for row in general] for name in _COLUMNS}
    added = datasets.Dataset.from_dict(columns, rows.features)
    lengths = [len(row["input_ids"]) for row in general]
    return mixed(train, [Share(rows, train.lengths, own), Share(added, lengths, count)])


@torch.no_grad()
def _samples(trainer: Any, task: Any, count: int, length: int) -> list[list[int]]:
    """Each begins with a word of a sentence's start. Special tokens are barred, so that all are plain text."""
    model, tokenizer, accelerator = trainer.model, task.tokenizer, trainer.accelerator
    vocabulary = model.config.get_text_config().vocab_size
    barred = sorted(
        token for token in {*tokenizer.all_special_ids, *tokenizer.added_tokens_decoder} if token < vocabulary
    )
    # The model's own distribution, whatever its generation config recommends for chatting.
    config = GenerationConfig(
        do_sample=True, temperature=1.0, top_k=0, top_p=1.0, min_p=0.0, repetition_penalty=1.0, num_beams=1,
        max_length=length, suppress_tokens=barred, pad_token_id=0, use_cache=True,
    )  # fmt: skip
    openings = [tokenizer(word)["input_ids"] for word in _OPENINGS]
    shortest = min(length - 1, *map(len, openings))
    starts = torch.tensor([openings[row % len(openings)][:shortest] for row in range(count)], device=accelerator.device)

    def sample(batch_size: int) -> list[list[int]]:
        batches = starts.split(batch_size)
        made = (
            model.generate(ids, config, attention_mask=torch.ones_like(ids), max_new_tokens=None) for ids in batches
        )
        return [row for batch in made for row in batch.tolist()]

    ready_to_generate(model, accelerator)
    with accelerator.autocast():
        return in_smaller_batches_if_needed(sample, SAMPLES_AT_ONCE, accelerator)
