"""Two processes train in tiles, under DDP and FSDP2, and save their weights."""

import sys
from contextlib import nullcontext
from pathlib import Path

import torch
import torch.distributed as dist

from flora_hf import Flora
from flora_hf.lean import mlp
from tests import tiny
from tests.placement.worker import loop, shard, whole_weights

CASES = [(kind, checkpointing) for kind in ("ddp", "fsdp") for checkpointing in (False, True)]


def main():
    dist.init_process_group("gloo")
    mlp.LONG_ROW, mlp.TILE_TOKENS = 8, (5, 5)
    in_tiles, counts, results = mlp.in_tiles, [], {}
    mlp.in_tiles = lambda *args: counts.append(args[-1]) or in_tiles(*args)
    for kind, checkpointing in CASES:
        model = tiny.build()
        if checkpointing:
            model.activation_checkpointing_enable()
        wrapped = shard(model) if kind == "fsdp" else torch.nn.parallel.DistributedDataParallel(model)
        hold = nullcontext if kind == "fsdp" else wrapped.no_sync
        loop(wrapped, Flora(wrapped, 1e-2, rank=5), range(2), [dist.get_rank()], hold)
        results[kind, checkpointing] = whole_weights(model), set(counts)
        counts.clear()
    torch.save(results, Path(sys.argv[1]) / f"{dist.get_rank()}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
