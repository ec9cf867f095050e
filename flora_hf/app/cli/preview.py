"""Show what a run would learn from its data. It loads no weights."""

import errno
import json
import logging
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from logging.handlers import BufferingHandler
from typing import Any

from flora_hf.app.files.configs import find_config, shipped_configs
from flora_hf.app.tasks.options import DOCSTRINGS, SPLITS

USAGE = "flora-hf preview CONFIG [--json] [...]"
_HELP = f"""usage: {USAGE}

{__doc__}

It takes the options of `flora-hf train`, and shows the first examples with the learned part marked, the columns that
are used and ignored, the lengths in tokens, the sizes of images, and the rows that are cut or skipped.

  --json   print only one object for each example of the training data, with origin, input_ids, labels and any images"""
_SHOWN_EXAMPLES = 3
_NAMED_CUTS = 10
_ROWS_FOR_COLUMNS = 1000  # of each file
_OF_IMAGES = ("name", "width", "height", "tokens")
_PLAIN = (".txt", ".md")  # files without columns
_PERCENTILES = {"shortest": 0, "median": 50, "90th percentile": 90, "99th percentile": 99, "longest": 100}


def main(arguments: Sequence[str]) -> None:
    if "-h" in arguments or "--help" in arguments:
        print(_HELP)
        return
    words = [word for word in arguments if word != "--json"]
    if not words or words[0].startswith("-"):
        raise ValueError(f"Name a config first: {USAGE}. Shipped: {', '.join(shipped_configs())}.")
    with _collected_log() as log:
        task, name, examples, lengths = _load(words[0], words[1:])
    from flora_hf.app.tasks.batches import ROW_FIELDS

    try:
        if "--json" in arguments:
            sys.stderr.writelines(f"{entry.getMessage()}\n" for entry in log if entry.levelno > logging.INFO)
            for example in examples:
                keys = chain(*ROW_FIELDS[: task.Objective.rows_per_example])
                images = [{key: image[key] for key in _OF_IMAGES} for image in example["images"]]
                tokens = {key: example[key] for key in keys}
                print(json.dumps({"origin": example["where"]} | tokens | ({"images": images} if images else {})))
        else:
            notes = "\n".join(entry.getMessage() for entry in log)
            sizes = _lengths(task, lengths), _images(examples) if task.images else ""
            sections = *_marked(task, examples), _columns(task, name), *sizes, _cuts(examples), notes
            print("\n\n".join(filter(None, sections)))
        sys.stdout.flush()
    except OSError as error:  # as under `| head`; Python flushes once more as it exits
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows reports a closed pipe as the latter
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _load(config: str, flags: Sequence[str]) -> tuple[Any, str, Any, Any]:
    """Return the task, the name of the split to show, its examples as a `datasets.Dataset`, and their lengths."""
    import datasets

    from flora_hf.app.recipe.inputs.model import config_of, load_task
    from flora_hf.app.recipe.settings.reading import merge_settings
    from flora_hf.app.tasks import data
    from flora_hf.app.tasks.registry import find_task

    recipe = merge_settings(find_config(config), flags, "on the command line")
    options: Any = recipe.task
    if not find_task(recipe.run.task).reads_text:
        raise ValueError(f"preview shows the tasks on text, and {recipe.run.task} is not one.")
    # Other files are read too, since their reasoning also decides whether a chat model thinks.
    wanted = [name for name in SPLITS if options.paths_of(name) or (name == "train" and options.dataset_name)]
    if not wanted:
        raise ValueError("There is no data to show. Pass --train_file or --dataset_name.")
    if (limit := options.max_train_samples) and "validation" not in wanted:  # a run reads its held-out rows on top
        options = replace(options, max_train_samples=limit + options.held_out_of(limit))
    data.check_files(options)
    datasets.disable_progress_bars()
    task: Any = load_task(recipe.run, options, config_of(recipe.run))
    task.logs_example = False
    if (split := task.load_splits(wanted, 0).get(wanted[0])) is None:
        raise ValueError(f"The data set {options.dataset_name} has no split to train on. Name one with --train_split.")
    if split.lengths is not None:
        return task, wanted[0], split.rows, split.lengths
    first = [example._asdict() for example in islice(split.rows.examples(epochs=1), options.max_held_out)]
    logging.getLogger("flora_hf").warning(f"The data is streamed, so only {len(first):,} examples are shown.")
    return task, wanted[0], datasets.Dataset.from_list(first), [len(example["input_ids"]) for example in first]


@contextmanager
def _collected_log() -> Iterator[list[logging.LogRecord]]:
    """Hold back what loading the data logs, such as the skipped rows, so that it becomes part of the preview."""
    logger, collector = logging.getLogger("flora_hf"), BufferingHandler(sys.maxsize)
    handlers, logger.handlers = logger.handlers, [collector]
    try:
        yield collector.buffer
    finally:
        logger.handlers = handlers


def _marked(task: Any, examples: Iterable[Mapping[str, Any]]) -> Iterator[str]:
    for example in islice(examples, _SHOWN_EXAMPLES):
        yield f"{example['where']}, with what is learned between ⟦ and ⟧:\n{task.marked(example)}"


def _columns(task: Any, split: str) -> str:
    from flora_hf.app.files.records import format_of
    from flora_hf.app.tasks.data import files_of
    from flora_hf.app.tasks.hub import hub_splits, load_from_hub, with_stored_images

    options = task.options
    files = files_of(options, split)
    sources = [(record.values for record in task.records_in(path)) for path in files if format_of(path) not in _PLAIN]
    if options.dataset_name != DOCSTRINGS and (on_hub := hub_splits(options).get(split)):
        sources.append(with_stored_images(load_from_hub(options, on_hub, options.streaming)))
    is_used: dict[str, bool] = {}
    count = min(options.limit(split) or _ROWS_FOR_COLUMNS, _ROWS_FOR_COLUMNS)
    for values in (values for source in sources for values in islice(source, count)):
        used = task.used_columns(values)
        is_used |= {name: name in used or is_used.get(name, False) for name in values}
    listed = (", ".join(repr(name) for name in is_used if is_used[name] == kind) or "none" for kind in (True, False))
    return "Columns used: {}\nColumns ignored: {}".format(*listed) if is_used else ""


def _lengths(task: Any, lengths: Any) -> str:
    import numpy as np

    spread = (f"{name} {np.percentile(lengths, share, method='nearest'):,}" for name, share in _PERCENTILES.items())
    return (
        f"{len(lengths):,} examples, with {np.sum(lengths, dtype=np.int64):,} tokens in all.\n"
        f"Tokens in an example: {', '.join(spread)}. The limit is {task.max_length:,}"
        f"{' beside its images' * bool(task.images and not task.options.max_length)}"
        f"{' for each of its two sides' * (task.Objective.rows_per_example == 2)}."
    )


def _images(examples: Any) -> str:
    sizes = [[(one["tokens"], one["width"], one["height"]) for one in row] for row in examples["images"]]
    if not (ordered := sorted(chain(*sizes))):
        return ""
    picked = {"fewest": ordered[0], "median": ordered[len(ordered) // 2], "most": ordered[-1]}
    spread = ", ".join("{} {:,} ({}x{} pixels)".format(name, *size) for name, size in picked.items())
    return f"{len(ordered):,} images, in {sum(map(bool, sizes)):,} examples.\nTokens in an image: {spread}."


def _cuts(examples: Any) -> str:
    flagged = (where for where, is_cut in zip(examples["where"], examples["cut"], strict=True) if is_cut)
    return "\n".join(f"{where} is cut at the length limit." for where in islice(flagged, _NAMED_CUTS))
