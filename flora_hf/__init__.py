"""FLORA for the Hugging Face Trainer. Importing this package makes `optim="flora"` valid."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from flora_hf.config import FloraConfig
from flora_hf.trainer import registration as _registration

if TYPE_CHECKING:
    from flora_hf.optimizer import Flora
    from flora_hf.placement.held.checkpoint import unpack_checkpoint
    from flora_hf.trainer.callback import FloraCallback
    from flora_hf.trainer.packing import pack_rows
    from flora_hf.trainer.trainers import FloraSeq2SeqTrainer, FloraTrainer

__version__ = "0.4.0.dev0"
__all__ = [
    "Flora",
    "FloraCallback",
    "FloraConfig",
    "FloraSeq2SeqTrainer",
    "FloraTrainer",
    "pack_rows",
    "unpack_checkpoint",
]

# Loaded on first use, because importing torch and the Trainer takes seconds.
_LAZY_IMPORTS = {
    "Flora": "flora_hf.optimizer",
    "FloraCallback": "flora_hf.trainer.callback",
    "FloraSeq2SeqTrainer": "flora_hf.trainer.trainers",
    "FloraTrainer": "flora_hf.trainer.trainers",
    "pack_rows": "flora_hf.trainer.packing",
    "unpack_checkpoint": "flora_hf.placement.held.checkpoint",
}

_registration.register()


def __getattr__(name: str) -> Any:
    if name not in _LAZY_IMPORTS:
        raise AttributeError(f"module 'flora_hf' has no attribute {name!r}")
    return getattr(import_module(_LAZY_IMPORTS[name]), name)
