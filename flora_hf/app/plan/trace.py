"""One optimizer step on fake tensors, with every allocation counted."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from accelerate.utils import convert_to_fp32
from torch import Tensor, nn
from torch.nn.attention import SDPBackend
from transformers.optimization import Adafactor

from flora_hf.app.models.lora import add_lora
from flora_hf.app.plan.allocations import Allocations
from flora_hf.app.plan.kernels import kernels_of
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.skeleton import move_to_fake_cpu
from flora_hf.app.plan.workload import Workload
from flora_hf.compat import transformers as compat
from flora_hf.compat.patches import assume_no_row_is_packed
from flora_hf.compat.tensors import MemoryOnlyMode
from flora_hf.optim.rows import RowGradient
from flora_hf.optimizer import Flora

_FEW_TOKENS = 16


class Trace(NamedTuple):
    """Bytes of weights, gradients, state and the host's checkpoints, then of all else at the peak of each phase.

    The update is the last phase. Each phase's peak is linear in the depth, while their maximum is not.
    """

    sizes: np.ndarray
    kernels: set[SDPBackend]


def trace(model: Any, method: Method, workload: Workload, padded: bool) -> Trace:
    """`model` is on the meta device, and cannot be used again."""
    is_classifier = type(model).__name__.endswith("ForSequenceClassification")
    if method.lora_rank:
        with torch.device("meta"):
            model = add_lora(model, method.lora_rank)
    if workload.checkpointing:
        compat.enable_checkpointing(model, **({"offload": True} if workload.host_checkpoints else {}))
    with ExitStack() as stack:
        kernels = stack.enter_context(kernels_of(workload))
        stack.enter_context(assume_no_row_is_packed())
        stack.enter_context(MemoryOnlyMode(allow_non_fake_inputs=True))
        move_to_fake_cpu(model.train())
        tensors, batch = [*model.parameters(), *model.buffers()], _batch(model.config, workload, padded, is_classifier)
        allocations = stack.enter_context(Allocations([*tensors, *batch.values()]))
        stack.enter_context(allocations.moving_checkpoints_to_host())
        optimizer = _optimizer(model, method)
        if workload.accumulation > 1:  # one short micro-batch leaves the same gradients as many long ones
            _loss(model, {name: values[:1, :_FEW_TOKENS] for name, values in batch.items()}, workload).backward()
            allocations.take_history()
            _add_embedding_rows(model, workload)
        earlier, allocations.sent_to_host = [allocations.live, *allocations.take_history()], 0
        loss = _loss(model, batch, workload)
        forward, on_host = allocations.take_history(), allocations.sent_to_host
        loss.backward()
        backward = allocations.take_history()
        gradients = _bytes(getattr(w.grad, "sketch", w.grad) for w in model.parameters() if w.grad is not None)
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        step = allocations.take_history()
        state = _bytes(value for values in optimizer.state.values() for value in values.values())
    middle = len(backward) // 2
    peaks = [max(earlier), max(forward), max(backward[:middle]), max(backward[middle:]), max(step) - state]
    sizes = [_bytes(tensors), gradients, state, on_host, *(peak - gradients for peak in peaks)]
    return Trace(np.array(sizes, dtype=np.int64), kernels)


def _add_embedding_rows(model: Any, workload: Workload) -> None:
    """Add the gradient's rows for the micro-batches that are not traced. At half the vocabulary it turns dense."""
    tokens = workload.batch_size * (workload.seq_len + workload.target_len * model.config.is_encoder_decoder)
    for weight in model.parameters():
        if isinstance(weight.grad, RowGradient):
            rows = weight.grad.rows
            missing = max(0, (workload.accumulation - 1) * tokens + 1 - len(rows.values))
            below_half = min(missing, max(0, len(weight) // 2 - len(rows.values)))
            for count in filter(None, (below_half, min(missing - below_half, len(weight)))):
                rows.reserve(torch.zeros(count, dtype=torch.long))


def _loss(model: Any, batch: dict[str, Any], workload: Workload) -> Tensor:
    options = {"use_cache": False} if hasattr(model.config.get_text_config(), "use_cache") else {}
    if not workload.autocast:
        return model(**batch, **options).loss
    with torch.autocast("cpu", getattr(torch, workload.autocast)):
        outputs = model(**batch, **options)
    return convert_to_fp32(outputs)["loss"]  # as accelerate does, to the logits too


def _bytes(values: Iterable[Any]) -> int:
    return sum(value.nbytes for value in values if isinstance(value, Tensor))


def _batch(config: Any, workload: Workload, padded: bool, is_classifier: bool) -> dict[str, Tensor]:
    lengths = {
        "input_ids": workload.seq_len,
        "labels": 1 if is_classifier else workload.target_len if config.is_encoder_decoder else workload.seq_len,
        **({"attention_mask": workload.seq_len} if padded else {}),
    }
    return {name: torch.zeros(workload.batch_size, length, dtype=torch.long) for name, length in lengths.items()}


def _optimizer(model: nn.Module, method: Method) -> torch.optim.Optimizer:
    """The optimizer as the Trainer builds it."""
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    if method.optim == "flora":
        config = method.options.config
        return Flora(model, config=replace(config, chunked_loss=config.chunked_loss is not False))
    if method.optim == "adafactor":
        return Adafactor(weights, lr=1e-3, scale_parameter=False, relative_step=False)
    if method.optim == "adamw_torch":
        return torch.optim.AdamW(weights, foreach=True)
    return torch.optim.AdamW(weights, fused=True)
