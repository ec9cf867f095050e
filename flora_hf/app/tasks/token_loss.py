"""A decoder's loss on each row, without ever holding a batch's logits."""

import inspect
import math
from typing import Any

import numpy as np
import torch
from accelerate.utils import send_to_device
from torch import Tensor
from transformers import PreTrainedModel

from flora_hf.app.tasks.batches import IGNORED
from flora_hf.app.tasks.task import Scored, Split
from flora_hf.lean.forward_override import ForwardOverride
from flora_hf.lean.loss import label_log_probs
from flora_hf.packing.images import IMAGES, with_images
from flora_hf.packing.micro_batches import MicroBatch, model_inputs, next_labels, sum_by_row


def perplexity(trainer: Any, split: Split) -> Scored:
    loss = trainer.predict(split.rows).metrics["test_loss"]
    return Scored({"loss": loss, "perplexity": math.exp(min(loss, 700))})


@torch.no_grad()
def row_losses(model: Any, micro_batches: list[MicroBatch], device: Any, chunks: bool = True) -> tuple[Tensor, Tensor]:
    """Return each row's summed loss and its number of learned tokens, in the order of the batch."""
    sums, counts = [], []
    for micro_batch in micro_batches:
        with micro_batch.attention():
            losses, is_learned = _token_losses(model, send_to_device(model_inputs(micro_batch.inputs), device), chunks)
        lengths = micro_batch.layout.own_lengths if micro_batch.layout else None
        sums.append(sum_by_row(losses, lengths))
        counts.append(sum_by_row(is_learned, lengths))
    order = np.argsort([row for micro_batch in micro_batches for row in micro_batch.rows]).tolist()
    return torch.cat(sums)[order], torch.cat(counts)[order]


def _token_losses(model: Any, batch: dict[str, Tensor], chunks: bool) -> tuple[Tensor, Tensor]:
    """Return the loss at each position, and whether it predicts a label.

    The decoder runs once. The model is then called again for each chunk of hidden states, so that whatever it does to
    its logits, such as capping them, applies. `chunks=False` calls the model only once, as FSDP needs.
    """
    text = {name: value for name, value in batch.items() if name not in ("labels", IMAGES)} | {"use_cache": False}
    inputs = {name: value for name, value in with_images(model, batch).items() if name != "labels"} | {
        "use_cache": False
    }
    labels = next_labels(batch["labels"])
    base = model.get_base_model() if hasattr(model, "get_base_model") else model
    # A model that takes `logits_to_keep` applies its head to each position of the decoder's output separately.
    takes_chunks = chunks and "logits_to_keep" in inspect.signature(type(base).forward).parameters
    if takes_chunks and (headless := _decoder_without_head(base)) is not None:
        decoder = _ReplayedDecoder(headless)

        def logits_of(tokens: Tensor) -> Tensor:
            decoder.outputs.last_hidden_state = tokens.unsqueeze(0)
            return model(**text).logits[0].to(tokens.device)  # without images, or the tower would run again

        try:
            # Given a number, Gemma 4 would run its last layers on only that many positions.
            model(**inputs, logits_to_keep=labels.new_zeros(1))
            hidden = decoder.outputs.last_hidden_state
            log_probs = label_log_probs(hidden, labels.flatten().to(hidden.device), logits_of, IGNORED)
        finally:
            decoder.remove()
    else:
        logits = model(**inputs).logits
        log_probs = label_log_probs(logits, labels.flatten().to(logits.device), torch.nn.Identity(), IGNORED)
    return -log_probs.of_labels.view(labels.shape).to(labels.device), labels != IGNORED


def _decoder_without_head(model: Any) -> Any:
    """Some multimodal models hold an entire language model as their decoder."""
    decoder, head = model.get_decoder(), model.get_output_embeddings()
    if decoder is model:
        return None
    if head not in decoder.modules():
        return decoder
    inner = [part for part in decoder.children() if isinstance(part, PreTrainedModel)]
    return inner[0] if len(inner) == 1 and head not in inner[0].modules() else None


class _ReplayedDecoder(ForwardOverride):
    """Runs the decoder on the first call. Later calls return `outputs`, which the caller may change."""

    outputs: Any = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.outputs is None:
            self.outputs = self.original(*args, **kwargs)
        return self.outputs
