"""Reading the weights of a checkpoint that the Trainer would get wrong, when it resumes or loads the best model."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from flora_hf.compat import transformers as compat
from flora_hf.placement.offload.model import is_offloaded
from flora_hf.trainer import offloaded, renamed


@contextmanager
def restoring_weights(trainer: Any) -> Iterator[None]:
    with compat.loading_weights_first_by(trainer, partial(_restore, trainer)):
        yield


def _restore(trainer: Any, folder: Path) -> bool:
    return (offloaded if is_offloaded(trainer.model) else renamed).restore(trainer, folder)
