"""The random models and batches that the checks run on, and ways to train and compare them."""

from typing import Any

import torch
import transformers
from torch import Tensor


def llama(width: int, depth: int, vocabulary: int, tied: bool = False) -> Any:
    """Build a random Llama. Its weights are rounded to bf16, so that every precision starts from the same values."""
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


def random_batch(model: Any, count: int, length: int, device: torch.device | str = "cpu") -> dict[str, Tensor]:
    """Return `count` rows of random tokens, which are the same in every call.

    As in a chat, the first quarter of each row has no labels. If there are several rows, the first is padded.
    """
    ids = torch.randint(model.config.vocab_size, (count, length), generator=torch.Generator().manual_seed(length))
    ids = ids.to(device)
    mask, labels = torch.ones_like(ids), ids.clone()
    if count > 1:
        mask[0, -length // 4 :] = 0
    labels[:, : length // 4] = -100
    return {"input_ids": ids, "attention_mask": mask, "labels": labels.masked_fill(mask == 0, -100)}


def train_step(model: Any, optimizer: torch.optim.Optimizer, batches: list[dict[str, Tensor]]) -> None:
    """Accumulate gradients over `batches`, clip them and update the weights, as the Trainer does."""
    for batch in batches:
        model(**batch).loss.backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()
    optimizer.zero_grad()


def to_cpu_float64(values: Tensor) -> Tensor:
    return values.detach().cpu().to(torch.float64, copy=True)


def flat_weights(model: Any) -> Tensor:
    state = model.state_dict()  # unlike parameters(), this has the values of offloaded weights
    return torch.cat([to_cpu_float64(state[name]).flatten() for name in sorted(state)])


def relative_error(values: Tensor, expected: Tensor) -> float:
    return float(((values - expected).norm() / expected.norm()).nan_to_num(torch.inf))
