"""The second stage of a run: reading its data into examples for its model."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

from accelerate import PartialState

from flora_hf.app.models import quantized
from flora_hf.app.recipe.folder.record import IMAGE_DIGEST
from flora_hf.app.recipe.inputs.model import config_of, load_task
from flora_hf.app.recipe.inputs.replay import with_replay
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.app.tasks.options import SPLITS
from flora_hf.app.tasks.task import Split, Task
from flora_hf.messages import logger


class Examples(NamedTuple):
    config: Any  # the model's, which the task may have adapted
    task: Task
    splits: Mapping[str, Split]

    @property
    def digests(self) -> dict[str, str | None]:
        """One for each split that shapes the weights, and for how rows become tokens and pixels."""
        digests = {name: split.digest for name, split in self.splits.items() if name != "test"}
        images = {IMAGE_DIGEST: self.task.images.processor.digest} if self.task.images else {}
        return digests | images | {"format": self.task.format_digest()}

    @property
    def longest(self) -> list[int]:
        """The most tokens in any row's input, and in an encoder-decoder's target. Empty if the rows are not text."""
        return [*map(max, zip(*(split.longest for split in self.splits.values() if split.longest), strict=True))]

    @property
    def longest_row(self) -> int:
        """The most tokens in any row's input, or 1 if the rows are not text."""
        return (self.longest or [1])[0]

    @property
    def lengths(self) -> Sequence[int]:
        """The tokens in each training row. For a stream they are unknown, and the longest stands for all."""
        known = self.splits["train"].lengths if "train" in self.splits else None
        return self.longest[:1] if known is None else known

    def training_inputs(self, rows: Sequence[int]) -> dict[str, Any]:
        """What the model gets for the training rows at these places, as one padded batch."""
        return self.task.collator([self.splits["train"].rows[row] for row in rows])


def load_examples(recipe: Recipe) -> Examples:
    options, args = recipe.task, recipe.args
    train, validation, test = map(options.flag_of, SPLITS)
    if args.do_train and not options.has_split("train"):
        raise ValueError(f"There is no training data. Pass {train} or --dataset_name, or --do_train false.")
    wanted = [*compress(SPLITS, (args.do_train, args.do_eval, args.do_predict))]
    config = config_of(recipe.run)
    quantized.refuse_if_packed(config, only_runs=bool(recipe.run.lora_rank) or not args.do_train)
    with PartialState().local_main_process_first():  # the others then find the examples in the cache
        task = load_task(recipe.run, options, config)
        splits = task.load_splits(wanted, recipe.data_seed)
        if recipe.run.replay_file and "train" in splits:
            splits["train"] = with_replay(recipe, task, splits["train"])
    if args.do_train and "train" not in splits:
        raise ValueError(f"The data set {options.dataset_name} has no split to train on. Name one with --train_split.")
    if task.images and (args.fsdp or PartialState().distributed_type in ("FSDP", "DEEPSPEED")):
        raise ValueError(
            "Rows with images do not work with FSDP or DeepSpeed, whose processes must all run the vision tower "
            "equally often. Use DDP, or one process with --memory."
        )
    if not splits:
        raise ValueError(f"There is nothing to train on or to score. Pass {test} or {validation}.")
    scores_validation = (options.train_val_split or task.generates_to_score) and "validation" in splits
    if args.do_predict and "test" not in splits and not scores_validation:
        logger.warning(f"There is no {test}, so nothing is generated or scored.")
    if "validation" not in splits and args.do_train and args.eval_strategy != "no":
        logger.warning(f"There is no {validation}, so the run keeps its last weights, not its best.")
    if task.generates_to_score and not (args.do_predict and splits.keys() - {"train"}):
        raise ValueError(f"--metric needs rows to score. Pass {test} or {validation}, and leave --do_predict on.")
    if recipe.run.early_stopping_patience and ("validation" not in splits or args.eval_strategy == "no"):
        raise ValueError(f"--early_stopping_patience needs evaluations. Pass {validation}, and an --eval_strategy.")
    return Examples(config, task, splits)
