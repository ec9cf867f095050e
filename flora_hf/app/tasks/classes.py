"""What the classification of texts and of images share."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

from flora_hf.app.tasks.metrics import from_rows
from flora_hf.app.tasks.task import Scored, Split
from flora_hf.messages import logger


def classes_of(model_config: Any) -> list[str]:
    return [model_config.id2label[index] for index in range(model_config.num_labels)]


def set_classes(model_config: Any, names: Collection[str]) -> None:
    """Configure a new classification head for the classes of the training data."""
    if len(names) < 2:
        raise ValueError(f"The training examples are all of the class {next(iter(names))!r}. Add another class.")
    if alike := [spellings for spellings in _by_folded_name(names).values() if len(spellings) > 1]:
        logger.warning(f"{_listed(alike[0])} are learned as different classes. If they are one, spell them alike.")
    model_config.id2label = dict(enumerate(sorted(names)))
    model_config.label2id = {name: index for index, name in model_config.id2label.items()}


def merged_spellings(counts: Counter[str], known: Collection[str]) -> dict[str, str]:
    """Map each spelling of a class, such as `Yes` and `yes`, to the one that the model knows or the most common one.

    Names that the model tells apart stay apart, and so do single letters, whose case may be what is to be learned.
    """
    names: dict[str, str] = {}
    for folded, spellings in _by_folded_name(counts).items():
        is_letter = len(folded) == 1 and folded.isalpha()
        if len(spellings) > 1 and not is_letter and sum(name in known for name in spellings) < 2:
            kept = max(spellings, key=lambda name: (name in known, counts[name]))
            logger.warning(f"{_listed(spellings)} are read as one class, {kept!r}. If they differ, rename one.")
            names |= dict.fromkeys(spellings, kept)
    return names


def match_class(name: str, classes: Collection[str]) -> str:
    """Return the only class that `name` can be a spelling of, or else `name` itself."""
    alike = [other for other in classes if _folded(other) == _folded(name)]
    return alike[0] if len(alike) == 1 else name


def score_accuracy(trainer: Any, split: Split, classes: list[str]) -> Scored:
    outputs = trainer.predict(split.rows).predictions
    logits = outputs[0] if isinstance(outputs, tuple) else outputs
    predictions = [classes[index] for index in logits.argmax(-1)]
    hits = [100 * (guess == name) for guess, name in zip(predictions, split.references, strict=True)]
    return Scored({"accuracy": from_rows("accuracy", hits)}, predictions, {"accuracy": hits})


def _by_folded_name(names: Collection[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name in sorted(names):
        groups.setdefault(_folded(name), []).append(name)
    return groups


def _folded(name: str) -> str:
    """Drop what does not tell classes apart: case, extra spaces, and the `.0` that pandas gives to integers."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", " ".join(name.casefold().split()))


def _listed(names: list[str]) -> str:
    return " and ".join(map(repr, names))
