"""Whether a Trainer can use the chunked loss, and if it needs the full logits, why."""

from typing import Any

from transformers import Trainer

from flora_hf.config import FloraConfig


def only_reads_loss(trainer: Any) -> bool:
    """Whether the model's loss goes straight to the Trainer's own training step."""
    return _reader(trainer) is None and not getattr(trainer.args, "use_liger_kernel", False)


def cause_of_full_logits(trainer: Any, config: FloraConfig) -> str | None:
    """`None` if nothing in the set-up stands against the chunked loss, or if the user turned it off."""
    args = trainer.args
    if config.chunked_loss is False or getattr(args, "use_liger_kernel", False):
        return None
    if args.torch_compile:
        return "torch_compile traces the model's own loss"
    if config.chunked_loss is None and (reader := _reader(trainer)):
        return f"{reader} may read the logits. If it only takes the model's loss, set chunked_loss=true"
    return None


def _reader(trainer: Any) -> str | None:
    for name in ("compute_loss", "training_step"):
        if getattr(trainer, "reads_logits", True) and getattr(type(trainer), name) is not getattr(Trainer, name):
            return f"{type(trainer).__name__}.{name}"
    if trainer.compute_loss_func is not None:
        return "compute_loss_func"
    return "label smoothing" if trainer.args.label_smoothing_factor else None
