"""The random models and rows that the checks run on."""

from typing import Any

import torch
import transformers
from torch import Tensor

Batch = dict[str, Tensor]


def llama(width: int, depth: int, vocabulary: int, tied: bool = False) -> Any:
    """Its weights are exact in bf16, so that every precision starts from the same ones."""
    config = transformers.LlamaConfig(
        hidden_size=width,
        intermediate_size=width * 11 // 4,
        num_hidden_layers=depth,
        num_attention_heads=max(4, width // 64),
        num_key_value_heads=2,
        vocab_size=vocabulary,
        tie_word_embeddings=tied,
        use_cache=False,
    )
    torch.manual_seed(0)
    model = transformers.LlamaForCausalLM(config)
    for weight in model.parameters():
        weight.detach().copy_(weight.detach().bfloat16())
    return model.train()


def rows(model: Any, count: int, length: int) -> Batch:
    """As in a chat, the start of a row is not learned. Of several rows, the first is padded."""
    ids = torch.randint(model.config.vocab_size, (count, length), generator=torch.Generator().manual_seed(length))
    mask, labels = torch.ones_like(ids), ids.clone()
    if count > 1:
        mask[0, -length // 4 :] = 0
    labels[:, : length // 4] = -100
    return {"input_ids": ids, "attention_mask": mask, "labels": labels.masked_fill(mask == 0, -100)}


def on(device: torch.device, batch: Batch) -> Batch:
    return {name: values.to(device) for name, values in batch.items()}


def exact(values: Tensor) -> Tensor:
    return values.detach().cpu().to(torch.float64, copy=True)


def flat_weights(model: Any) -> Tensor:
    state = model.state_dict()  # which has the values of offloaded weights too
    return torch.cat([exact(state[name]).flatten() for name in sorted(state)])


def relative_error(values: Tensor, expected: Tensor) -> float:
    return float(((values - expected).norm() / expected.norm()).nan_to_num(torch.inf))
