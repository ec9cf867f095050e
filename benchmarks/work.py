"""Multiply-adds and operations of one forward and backward pass. Unlike seconds, they carry over to a GPU.

Each block adds the same, so the count comes from two shallow copies of the model. Views are not counted.
"""

import argparse
from typing import Any

import numpy as np
import torch
import transformers

from flora_hf import Flora, FloraConfig
from flora_hf.app.models.configs import load_model_config
from flora_hf.app.models.lora import add_lora
from flora_hf.compat import transformers as compat
from flora_hf.compat.tensors import TorchDispatchMode

METHODS = ["lora:32", "flora:rank=32,embeddings=true", "flora:", "flora:tiles=false"]
NOT_LAUNCHED = ("empty", "new_empty", "_unsafe_view")


class Counter(TorchDispatchMode):
    multiply_adds = operations = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        self.operations += not (func.is_view or name.startswith(NOT_LAUNCHED))
        if name.rstrip("_") in ("mm", "addmm", "bmm", "baddbmm"):
            self.multiply_adds += args[-2].numel() * args[-1].shape[-1]
            if name == "mm" and not kwargs:  # skip the product, since only the count matters
                return args[0].new_zeros(len(args[0]), args[1].shape[1])
            if name == "addmm_":
                return args[0]
        elif "flash_attention" in name:  # two products forward and five backward, on the causal half
            products, query = (5, args[1]) if name.endswith("backward") else (2, args[0])
            self.multiply_adds += products * query.numel() * query.shape[-2] // 2
            if name.endswith("backward"):
                return tuple(map(torch.zeros_like, args[1:4]))
            return torch.zeros_like(query), query.new_zeros(query.shape[:-1], dtype=torch.float32)
        return func(*args, **(kwargs or {}))


def count(config: Any, method: str, args: argparse.Namespace) -> np.ndarray:
    kind, _, setting = method.partition(":")
    with torch.device("meta"):
        model = transformers.AutoModelForCausalLM.from_config(config, dtype=getattr(torch, args.dtype)).train()
    model.to_empty(device="cpu").tie_weights()
    for tensor in (*model.parameters(), *model.buffers()):
        tensor.data.zero_()
    if args.checkpointing:
        compat.enable_checkpointing(model)
    if kind == "lora":
        model = add_lora(model, int(setting))
    elif kind == "flora":
        _optimizer = Flora(model, config=FloraConfig.from_optim_args(f"{setting},chunked_loss=true"))
    ids = torch.randint(config.vocab_size, (1, args.seq_len))
    labels = ids.masked_fill(torch.arange(args.seq_len) < args.prompt_len, -100)
    with Counter():
        model(input_ids=ids[:, :2], labels=ids[:, :2], use_cache=False).loss.backward()  # allocates the gradients
    with Counter() as counter:
        model(input_ids=ids, labels=labels, use_cache=False).loss.backward()
    return np.array([counter.multiply_adds, counter.operations])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="only its config is read")
    parser.add_argument("--seq-len", type=int, default=2048)
    parser.add_argument("--prompt-len", type=int, default=0, help="tokens without a label")
    parser.add_argument("--dtype", default="float32", choices=["float32", "bfloat16"])
    parser.add_argument("--checkpointing", action="store_true")
    args = parser.parse_args()
    transformers.logging.set_verbosity_error()
    depth = load_model_config(args.model).num_hidden_layers
    print(
        "| Method | Multiply-adds for each token, millions | Operations | In each block |\n| --- | ---: | ---: | ---: |"
    )
    for method in args.methods:
        counts = []
        for blocks in (1, 2):
            config = load_model_config(args.model)
            config.num_hidden_layers = blocks
            counts.append(count(config, method, args))
        multiply_adds, operations = counts[0] + (depth - 1) * (counts[1] - counts[0])
        per_token, per_block = multiply_adds / args.seq_len / 1e6, (counts[1] - counts[0])[1]
        print(f"| `{method}` | {per_token:,.0f} | {operations:,} | {per_block:,} |", flush=True)


if __name__ == "__main__":
    main()
