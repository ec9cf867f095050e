"""Bytes that each process gives to all-reduce in one update, and its peak memory.

torchrun --nproc_per_node 2 benchmarks/traffic.py
"""

import argparse
import gc
from contextlib import nullcontext
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
import transformers
from accelerate import PartialState
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.nn.parallel import DistributedDataParallel

from flora_hf import Flora, FloraConfig
from flora_hf.app.models.configs import auto_class, load_model_config
from flora_hf.app.recipe.callbacks.memory import PeakMemory

METHODS = ["ddp", "powersgd:32", "flora:rank=256", "flora:rank=32", "flora:rank=32,embeddings=true"]


def measure(config: Any, method: str, tokens: int, device: torch.device, wrap: bool) -> tuple[int, int]:
    """Bytes sent in the last update, and the peak of tensor bytes."""
    kind, _, setting = method.partition(":")
    model = auto_class(config).from_config(config).to(device).train()
    ids, sent, all_reduce = torch.randint(config.vocab_size, (1, tokens), device=device), [], dist.all_reduce

    def counted(tensor: torch.Tensor, *args: Any, **kwargs: Any) -> Any:
        sent.append(tensor.nbytes)
        return all_reduce(tensor, *args, **kwargs)

    with PeakMemory(model) as memory, mock.patch.object(dist, "all_reduce", counted):
        if kind == "flora":
            optimizer = Flora(model, config=FloraConfig.from_optim_args(f"{setting},chunked_loss=true"))
        else:
            optimizer = transformers.Adafactor(model.parameters(), lr=1e-5, scale_parameter=False, relative_step=False)
        if wrap:
            # On gloo, PowerSGD's chained collectives only keep their order within one bucket.
            model = DistributedDataParallel(model, bucket_cap_mb=10_000 if kind == "powersgd" else None)
        if kind == "ddp":  # DDP's own reduction, but through Python, where it can be counted
            model.register_comm_hook(None, default_hooks.allreduce_hook)
        elif kind == "powersgd":
            model.register_comm_hook(powerSGD_hook.PowerSGDState(None, int(setting), 2), powerSGD_hook.powerSGD_hook)
        for _ in range(3 if kind == "powersgd" else 2):  # PowerSGD starts to compress in its third update
            sent.clear()
            for context in (model.no_sync if wrap else nullcontext, nullcontext):
                with context():
                    model(ids, labels=ids, use_cache=False).loss.backward()
            optimizer.step()
            optimizer.zero_grad()
    return sum(sent), memory.bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="openai-community/gpt2")
    parser.add_argument("--seq-len", type=int, default=64)
    parser.add_argument("--methods", nargs="+", default=METHODS, help="the first is the baseline")
    args = parser.parse_args()
    state = PartialState(cpu=not torch.accelerator.is_available())
    config, baseline = load_model_config(args.model), None
    state.print(
        "| Method | MiB per update | Less by | Peak MiB under DDP | Peak MiB alone |\n| --- " + "| ---: " * 4 + "|"
    )
    for method in args.methods:
        sent, peak = measure(config, method, args.seq_len, state.device, wrap=True)
        gc.collect()
        alone = measure(config, method, args.seq_len, state.device, wrap=False)[1] if "flora" in method else None
        baseline = baseline or sent
        memory = f"{peak / 2**20:,.0f} | {alone / 2**20:,.0f}" if alone else f"{peak / 2**20:,.0f} | "
        state.print(f"| `{method}` | {sent / 2**20:.1f} | {baseline / sent:.1f}× | {memory} |", flush=True)
    state.destroy_process_group()


if __name__ == "__main__":
    main()
