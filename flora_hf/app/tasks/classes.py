"""What the classification of texts and of images share."""

from collections.abc import Collection
from typing import Any

from flora_hf.app.tasks.metrics import from_rows
from flora_hf.app.tasks.task import Scored, Split


def classes_of(model_config: Any) -> list[str]:
    return [model_config.id2label[index] for index in range(model_config.num_labels)]


def set_classes(model_config: Any, names: Collection[str]) -> None:
    """Configure a new classification head for the classes of the training data."""
    if len(names) < 2:
        raise ValueError(f"The training examples are all of the class {next(iter(names))!r}. Add another class.")
    model_config.id2label = dict(enumerate(sorted(names)))
    model_config.label2id = {name: index for index, name in model_config.id2label.items()}


def score_accuracy(trainer: Any, split: Split, classes: list[str]) -> Scored:
    outputs = trainer.predict(split.rows).predictions
    logits = outputs[0] if isinstance(outputs, tuple) else outputs
    predictions = [classes[index] for index in logits.argmax(-1)]
    hits = [100 * (guess == name) for guess, name in zip(predictions, split.references, strict=True)]
    return Scored({"accuracy": from_rows("accuracy", hits)}, predictions, {"accuracy": hits})
