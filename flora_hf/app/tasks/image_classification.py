"""Image classification, scored by accuracy."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import datasets
import torch
from torch import Tensor
from transformers import AutoModelForImageClassification

from flora_hf.app.files.columns import Column, locate
from flora_hf.app.files.images import check_image, list_images, read_image
from flora_hf.app.tasks.classes import classes_of, score_accuracy, set_classes
from flora_hf.app.tasks.hub import hub_splits, load_from_hub
from flora_hf.app.tasks.options import DataOptions, Paths, option
from flora_hf.app.tasks.task import Scored, Split, Task
from flora_hf.messages import logger, missing_extra, suggest

_IMAGE = "pixel_values"  # the Trainer drops columns that the model's forward does not name
_UNDECODED = datasets.Image(decode=False)


@dataclass
class ImageOptions(DataOptions):
    path_kind = "dir"

    train_dir: Paths = option(None, "images, in a folder for each class")
    validation_dir: Paths = option(None, "such a folder, to pick the best checkpoint")
    test_dir: Paths = option(None, "such a folder, to score at the end")
    image_column_name: str = option("image", "the column with the images, in a hub data set")
    label_column_name: str = option("label", "the column with the classes, in a hub data set")


@dataclass
class ImageCollator:
    processor: Any

    def __call__(self, rows: list[dict[str, Any]]) -> dict[str, Tensor]:
        pixels = self.processor([read_image(row[_IMAGE]) for row in rows], return_tensors="pt")["pixel_values"]
        return {"pixel_values": pixels, "labels": torch.tensor([row["labels"] for row in rows])}


class ImageClassification(Task):
    """The model keeps its head if that knows every class of the training data, and otherwise gets a new one."""

    Options = ImageOptions
    auto_class = AutoModelForImageClassification
    pipeline = "image-classification", '"photo.jpg"'

    def __init__(self, options: ImageOptions, processor: Any, model_config: Any) -> None:
        self.options, self.processor, self.collator = options, processor, ImageCollator(processor)
        self._loaded: dict[str, datasets.Dataset] = {}
        self._on_hub = hub_splits(options)
        is_named = options.validation_dir or (options.validation_split and "validation" in self._on_hub)
        self._holds_out = bool(options.train_val_split and self._has("train") and not is_named)
        if self._has("train") and (found := set(self._read("train")["name"])) - {*classes_of(model_config)}:
            set_classes(model_config, found)
            self.has_new_head = True
        self.classes = classes_of(model_config)
        model_config.problem_type = "single_label_classification"

    @staticmethod
    def load_processor(name: str) -> Any:
        if not find_spec("PIL"):
            raise ValueError(missing_extra("image-classification", "pillow", "images"))
        # In transformers 5.17, the name at the top level asks for torchvision, although pillow is enough.
        from transformers.models.auto.image_processing_auto import AutoImageProcessor

        try:
            return AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
        except OSError as error:
            raise ValueError(f"This task needs a model with an image processor, which {name} lacks.") from error

    def load_splits(self, wanted: Sequence[str], seed: int) -> dict[str, Split]:
        present = (split for split in wanted if self._has(split) or (split == "validation" and self._holds_out))
        return {split: self._load_split(split) for split in present}

    def _has(self, split: str) -> bool:
        return bool(self.options.paths_of(split)) or split in self._on_hub

    def _load_split(self, split: str) -> Split:
        options = self.options
        holds_out = self._holds_out and split != "test"
        rows = self._read("train" if holds_out else split)
        if holds_out:
            parts = rows.train_test_split(options.train_val_split, seed=0)
            rows = parts["train" if split == "train" else "test"]
        if (limit := options.limit(split)) and limit < len(rows):  # images often come sorted by class
            rows = rows.shuffle(seed=0).select(range(limit))
        names, ids = list(rows["name"]), {name: index for index, name in enumerate(self.classes)}
        if unknown := sorted(set(names) - set(ids)):
            raise ValueError(
                f"The {split} images have the class {unknown[0]!r}, which neither the training images nor the model "
                f"has. {suggest(unknown[0], ids)}"
            )
        logger.info(f"The {split} split: {len(rows):,} images in use, of {len(set(names)):,} classes.")
        labelled = rows.add_column("labels", [ids[name] for name in names])
        return Split(labelled, {"samples": len(rows)}, names, _digest(rows))

    def test(self, trainer: Any, split: Split) -> Scored:
        return score_accuracy(trainer, split, self.classes)

    def _read(self, split: str) -> datasets.Dataset:
        """Return the undecoded images of a split, with the `name` of each one's class."""
        if split not in self._loaded:
            folders = [Path(name).expanduser() for name in self.options.paths_of(split)]
            parts = [_from_folders(folders).cast_column(_IMAGE, _UNDECODED)] if folders else []
            parts += [_from_hub(self.options, self._on_hub[split])] if split in self._on_hub else []
            self._loaded[split] = datasets.concatenate_datasets(parts)
        return self._loaded[split]


def _digest(rows: datasets.Dataset) -> str:
    """Hash each image's class and file size. Reading all the pixels of a large data set would take too long."""
    digest = hashlib.sha256()
    for row in rows:
        image = row[_IMAGE]
        size = len(image["bytes"]) if image.get("bytes") else Path(image["path"]).stat().st_size
        digest.update(repr((row["name"], size)).encode())
    return digest.hexdigest()


def _from_folders(folders: list[Path]) -> datasets.Dataset:
    paths, names = zip(*(image for folder in folders for image in list_images(folder)), strict=True)
    for path in paths:
        check_image(path)
    return datasets.Dataset.from_dict({_IMAGE: [{"path": str(path)} for path in paths], "name": names})


def _from_hub(options: ImageOptions, split: str) -> datasets.Dataset:
    rows, where = load_from_hub(options, split), f"The {split} split of {options.dataset_name}"
    wanted = (
        Column(options.image_column_name, "--image_column_name"),
        Column(options.label_column_name, "--label_column_name"),
    )
    image, label = (rows.column_names[position] for position in locate(wanted, rows.column_names, where))
    if not isinstance(rows.features[image], datasets.Image):
        raise ValueError(f"{where}: the column {image!r} holds no images. Name another with --image_column_name.")
    labels, kind = list(rows[label]), rows.features[label]
    if None in labels or -1 in labels:
        raise ValueError(f"{where} has images without a label. For a hidden test set, pass --do_predict false.")
    names = kind.int2str(labels) if isinstance(kind, datasets.ClassLabel) else list(map(str, labels))
    images = rows.select_columns(image).cast_column(image, _UNDECODED)
    return (images if image == _IMAGE else images.rename_column(image, _IMAGE)).add_column("name", names)
