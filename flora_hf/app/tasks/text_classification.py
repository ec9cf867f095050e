"""Text classification, scored by accuracy and macro F1."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from transformers import AutoModelForSequenceClassification

from flora_hf.app.files.columns import Column
from flora_hf.app.tasks.batches import pad_inputs, padding_id
from flora_hf.app.tasks.classes import classes_of, match_class, merged_spellings, score_accuracy, set_classes
from flora_hf.app.tasks.options import FileOptions, option
from flora_hf.app.tasks.task import Scored, Split
from flora_hf.app.tasks.text_task import ColumnTask
from flora_hf.messages import logger, suggest

DEFAULT_LENGTH = 512
_FEW_CLASSES = 20  # this many are accepted, however few the rows


@dataclass
class TextClassificationOptions(FileOptions):
    text_column: str | None = option(None, "the column with the text (text)")
    label_column_name: str = option("label", "the column with the class")
    max_length: int | None = option(None, f"tokens of a row; {DEFAULT_LENGTH}, or fewer if the model has fewer")


@dataclass
class ClassCollator:
    padding: int
    ids: dict[str, int]

    def __call__(self, rows: list[dict[str, Any]]) -> dict[str, Tensor]:
        labels = torch.tensor([self.ids[row["labels"]] for row in rows])
        return {**pad_inputs([row["input_ids"] for row in rows], self.padding, "right"), "labels": labels}


class TextClassification(ColumnTask):
    """The model keeps its head if that knows every class of the training data, and otherwise gets a new one."""

    Options, plain_learning_rate = TextClassificationOptions, 5e-5
    pipeline = "text-classification", '"Your text"'

    def __init__(self, options: TextClassificationOptions, tokenizer: Any, model_config: Any) -> None:
        super().__init__(options, tokenizer, model_config)
        if options.streaming:
            raise ValueError("text-classification must see every label before it trains. Drop --streaming.")
        self.auto_class = AutoModelForSequenceClassification
        most = min(self.positions or DEFAULT_LENGTH, tokenizer.model_max_length)
        self.max_length = options.max_length or min(DEFAULT_LENGTH, most)
        self._check_fits(self.max_length, "max_length")
        if self.max_length <= (special := tokenizer.num_special_tokens_to_add()):
            raise ValueError(f"max_length={self.max_length} leaves no token for text. Use over {special}.")
        if tokenizer.pad_token is None:  # a decoder reads its class off the last token that is not padding
            tokenizer.pad_token = tokenizer.eos_token
        model_config.get_text_config().pad_token_id = padding_id(tokenizer)
        model_config.use_cache = False  # nothing is generated, and the Trainer would gather the cache as an output
        model_config.problem_type = "single_label_classification"

    def columns_of(self, options: TextClassificationOptions) -> list[Column]:
        text = options.text_column or "text"
        return [Column(text, "--text_column"), Column(options.label_column_name, "--label_column_name")]

    def tokenize(self, *texts: list[str]) -> dict[str, list[Any]]:
        untruncated = self._encode(texts[0], special=True)
        cut = [len(ids) > self.max_length for ids in untruncated]
        rows = [
            self.tokenizer(text, truncation=True, max_length=self.max_length)["input_ids"] if is_cut else ids
            for text, ids, is_cut in zip(texts[0], untruncated, cut, strict=True)
        ]
        return {"input_ids": rows, "labels": texts[1], "cut": cut}

    def load_splits(self, wanted: Sequence[str], seed: int) -> dict[str, Split]:
        splits = super().load_splits(wanted, seed)
        found = {name: Counter(split.references) for name, split in splits.items()}
        merged: dict[str, str] = {}
        if "train" in splits:  # all rows of a rare class may have been held out
            own = sum((found[name] for name in splits if name == "train" or splits[name].origins), Counter[str]())
            merged = merged_spellings(own, classes_of(self.model_config))
            own = Counter(merged.get(label, label) for label in own.elements())
            if not own.keys() <= {*classes_of(self.model_config)}:
                self._start_head(own)
        self.classes = classes_of(self.model_config)
        ids = {name: index for index, name in enumerate(self.classes)}
        for name, split in splits.items():
            if not (others := found[name].keys() - {*self.classes}):
                continue
            spelled = {label: merged.get(label) or match_class(label, self.classes) for label in others}
            if unknown := {label for label in others if spelled[label] not in self.classes}:
                row = next(row for row in split.rows if row["labels"] in unknown)
                raise ValueError(
                    f"{row['where']} has the class {row['labels']!r}, which neither the training rows nor the model "
                    f"has. {suggest(row['labels'], self.classes)}"
                )
            ids |= {label: ids[spelled[label]] for label in others}
            splits[name] = split._replace(references=[spelled.get(label, label) for label in split.references])
        self.collator = ClassCollator(padding_id(self.tokenizer), ids)
        return splits

    def _start_head(self, found: Counter[str]) -> None:
        if len(found) > max(_FEW_CLASSES, found.total() / 2):
            raise ValueError(
                f"The column {self.columns[1].name!r} has {len(found):,} different values in {found.total():,} rows, "
                "so it holds no classes. Name the one that does with --label_column_name."
            )
        set_classes(self.model_config, found)
        self.has_new_head = True
        listed = ", ".join(f"{name!r} ({count:,})" for name, count in found.most_common(_FEW_CLASSES))
        logger.info(f"{len(found):,} classes: {listed}{', ...' * (len(found) > _FEW_CLASSES)}.")

    def test(self, trainer: Any, split: Split) -> Scored:
        scored = score_accuracy(trainer, split, self.classes)
        scored.scores["macro_f1"] = macro_f1(scored.predictions, list(split.references))
        return scored


def macro_f1(predictions: Sequence[str], references: Sequence[str]) -> float:
    """Return the mean F1 score over the classes that occur on either side, on a scale of 100."""
    right = Counter(guess for guess, name in zip(predictions, references, strict=True) if guess == name)
    named = Counter(predictions) + Counter(references)
    return 100 * sum(2 * right[name] / count for name, count in named.items()) / len(named)
