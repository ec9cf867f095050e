"""What surrounds a `Trainer.train()` with FLORA, whether the flag, the callback or a subclass asked for it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from torch.nn.parallel import DistributedDataParallel

from flora_hf.compat import patches
from flora_hf.compat import transformers as compat
from flora_hf.compat.accelerate import forget_preparation
from flora_hf.placement.held.model import is_held
from flora_hf.placement.offload.model import is_offloaded
from flora_hf.trainer import held, offloaded, renamed
from flora_hf.trainer.callback import FloraCallback
from flora_hf.trainer.loss_shares import counting_router_loss_once


@contextmanager
def training_with_flora(trainer: Any) -> Iterator[None]:
    callbacks = compat.callbacks(trainer, required=True)
    given = [callback for callback in callbacks if isinstance(callback, FloraCallback)]
    if len(given) > 1:
        raise ValueError(f"The Trainer has {len(given)} FloraCallbacks. Keep one; FloraTrainer adds its own.")
    allow_ddp_after_evaluation(trainer)
    callback = given[0] if given else FloraCallback()
    if given:
        callbacks.remove(callback)
    callbacks.insert(0, callback)  # ahead of the reporters, so that they see our figures
    try:
        config = callback.checked_config(trainer)
        offloaded.check_offloading(trainer)
        with (
            held.training_held(trainer, config),
            offloaded.training_offloaded(trainer),
            callback.bound_to(trainer, config, added_by_user=bool(given)),
            restoring_weights(trainer),
            counting_router_loss_once(trainer),
            patches.clip_as_on_one_mesh(trainer, _is_on_one_mesh),
        ):
            yield
    finally:
        if not given and callback in callbacks:
            callbacks.remove(callback)


def allow_ddp_after_evaluation(trainer: Any) -> None:
    """A Trainer that has evaluated takes its model for prepared, and would train it in each process on its own."""
    is_wrapped = any(isinstance(module, DistributedDataParallel) for module in trainer.model_wrapped.modules())
    if trainer.accelerator.distributed_type.startswith("MULTI_") and not is_wrapped:
        forget_preparation(trainer.accelerator, trainer.model)
        trainer.model_wrapped = trainer.model


def _is_on_one_mesh(model: Any) -> bool:
    """The Trainer would ask the gradients, and take a sketch of a sharded weight for one that is not sharded."""
    return len({getattr(weight, "device_mesh", None) for weight in model.parameters() if weight.requires_grad}) == 1


def restoring_weights(trainer: Any) -> ExitStack:
    """A context in which we read the checkpoints that the Trainer gets wrong: of held, offloaded or renamed weights."""

    def restore(folder: Path) -> bool:
        reads_by_weight = is_offloaded(trainer.model) or is_held(trainer.model)
        return held.restore(trainer, folder) or (offloaded if reads_by_weight else renamed).restore(trainer, folder)

    return patches.load_weights_with(trainer, restore)
