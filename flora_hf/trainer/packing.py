"""Packing in any Trainer: each batch is divided into micro-batches that are measured in tokens."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor
from transformers.models.auto import modeling_auto

from flora_hf.compat import patches
from flora_hf.packing.division import IGNORED
from flora_hf.packing.micro_batches import MicroBatch, rows_of
from flora_hf.packing.packer import Packer
from flora_hf.trainer.loss_shares import weighing_by_tokens
from flora_hf.trainer.own_loss import Reduction, find_reduction, has_own_loss

_DECODERS = modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES, modeling_auto.MODEL_FOR_MULTIMODAL_LM_MAPPING_NAMES


def pack_rows(trainer: Any, micro_batch_tokens: int, *, share_starts: bool = True) -> None:
    """Have a Trainer of a causal language model pass each batch's rows through the model without padding.

    The batch is divided into as few micro-batches as hold it, so `per_device_train_batch_size` can be all the rows of
    an update. No row sees another, and the update is the same as without packing. A model for which that would not
    hold, such as a recurrent one, gets padded groups of like length. It works with any optimizer. A loss of your own
    must be a sum or a mean over the learned tokens, which the first step checks.

    Args:
        trainer: A `Trainer` whose collator pads `input_ids`, `attention_mask` and `labels`.
        micro_batch_tokens: The most tokens in one pass, which decides the memory. A longer row goes alone.
        share_starts: Compute a start that rows have in common, such as a system prompt, only once.

    Example:
        trainer = Trainer(model, args, train_dataset=dataset, data_collator=collator)
        pack_rows(trainer, micro_batch_tokens=4096)
        trainer.train()
    """
    if not isinstance(micro_batch_tokens, Integral) or isinstance(micro_batch_tokens, bool) or micro_batch_tokens < 1:
        raise ValueError(f"micro_batch_tokens must be a positive integer, not {micro_batch_tokens!r}.")
    train_packed(trainer, Packer(trainer.accelerator, int(micro_batch_tokens), share_starts), has_own_loss(trainer))


def train_packed(trainer: Any, packer: Packer, is_own_loss: bool = False) -> None:
    _check(trainer)
    if earlier := vars(trainer).get("_flora_packing"):  # a notebook cell that ran twice
        earlier.close()
    step = _Step(trainer, packer, None if is_own_loss else "sum")
    vars(trainer)["_flora_packing"] = undo = patches.wrap_training_step(trainer, step)
    if not (trainer.model_accepts_loss_kwargs or is_own_loss):
        # The mean of the micro-batches' mean losses would change with the way in which the rows were divided.
        undo.enter_context(patches.replace(trainer, model_accepts_loss_kwargs=True))
        undo.enter_context(weighing_by_tokens(trainer))


def _check(trainer: Any) -> None:
    model = trainer.model.get_base_model() if hasattr(trainer.model, "get_base_model") else trainer.model
    names = {kind.__name__ for kind in type(model).__mro__}
    is_known = any(names.intersection(decoders.values()) for decoders in _DECODERS)
    if not (is_known or type(model).__name__.endswith("ForCausalLM")) or model.config.is_encoder_decoder:
        raise ValueError(f"Packing is for causal language models, and {type(model).__name__} is none. Leave it out.")
    check_packing(trainer.args, trainer.accelerator.distributed_type)
    if getattr(trainer, "loss_is_scaled_for_ga", None) is False:
        raise ValueError(
            f"{type(trainer).__name__}'s loss is a mean over each batch, which packing would change. Leave packing out."
        )


def check_packing(args: Any, distributed_type: str) -> None:
    if conflict := conflict_with_packing(args, distributed_type):
        raise ValueError(f"Packing by micro_batch_tokens does not work with {conflict}. Drop one of the two.")


def conflict_with_packing(args: Any, distributed_type: str) -> str | None:
    """Name the one of the Trainer's arguments, if any, with which a batch cannot be divided."""
    optim = getattr(args.optim, "value", args.optim)
    conflicts = {
        "torch_compile": args.torch_compile or args.torch_compile_backend or args.torch_compile_mode,
        "DeepSpeed": args.deepspeed or distributed_type == "DEEPSPEED",
        "NEFTune, whose noise depends on the length of the sequence": args.neftune_noise_alpha,
        "several GPUs in one process": args.n_gpu > 1,
        f"optim={optim}, which updates the weights in every backward pass": optim.endswith(("_layerwise", "lomo")),
    }
    return next((name for name, is_present in conflicts.items() if is_present), None)


@dataclass
class _Step:
    """Stands in for `Trainer.training_step`. `reduction` is that of the loss, or None until a trial has found it."""

    trainer: Any
    packer: Packer
    reduction: Reduction | None

    def __call__(self, step: Callable[..., Tensor], model: Any, inputs: Any, num_items_in_batch: Any = None) -> Tensor:
        trainer, micro_batches, losses = self.trainer, self.packer.split(model, inputs), []
        if self.reduction is None:
            ids = np.concatenate([row.input_ids for row in rows_of(inputs)])
            self.reduction = find_reduction(trainer, self.packer, model, ids, num_items_in_batch is not None)
        for micro_batch in micro_batches:
            with ExitStack() as stack:
                if self.reduction == "mean":
                    share = _learned(micro_batch) / max(1, sum(map(_learned, micro_batches)))
                    stack.enter_context(patches.scale_loss(trainer, share))
                elif num_items_in_batch is not None:  # a router's loss counts once, and is divided by this number
                    passes = trainer.current_gradient_accumulation_steps * len(micro_batches)
                    stack.enter_context(patches.replace(trainer, current_gradient_accumulation_steps=passes))
                if micro_batch is not micro_batches[-1]:
                    stack.enter_context(_accumulating(trainer.accelerator, model))
                stack.enter_context(micro_batch.attention())
                losses.append(step(model, micro_batch.inputs | {"use_cache": False}, num_items_in_batch))
        return sum(losses[1:], losses[0])


def _learned(micro_batch: MicroBatch) -> int:
    return int((micro_batch.inputs["labels"][:, 1:] != IGNORED).sum())


@contextmanager
def _accumulating(accelerator: Any, model: Any) -> Iterator[None]:
    """Say that more gradients will follow, unless the Trainer has said so already."""
    with ExitStack() as stack:
        if accelerator.sync_gradients:
            accelerator.sync_gradients = False
            stack.callback(setattr, accelerator, "sync_gradients", True)
            if not accelerator.gradient_state.plugin_kwargs.get("sync_each_batch"):
                stack.enter_context(accelerator.no_sync(model))
        yield
