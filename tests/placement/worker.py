"""Scenarios for two processes, which are started once. Each saves what it ended with, for the tests to judge."""

from contextlib import nullcontext
from unittest import mock

import torch
import torch.distributed as dist
import transformers as hf
from accelerate import Accelerator
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict, set_optimizer_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module

from flora_hf import Flora, pack_rows
from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.lean import mlp
from tests import shallow, tiny
from tests.packing import parity
from tests.placement.sharded_trainers import ended, sharding_trainer, unsharded_weights
from tests.placement.sharded_trainers import scenarios as sharded_trainers
from tests.placement.wrappers import wrapper_scenarios

VARIANTS = {
    "plain": {"rank": 5},
    "momentum": {"rank": 5, "embeddings": True, "beta1": 0.9, "kappa": 2, "scale_parameter": True},
    "relative": {"rank": 5, "relative_lr": 1e-2},
    "other": {"rank": 5, "projection": "gaussian", "factored": False, "beta1": 0.9, "kappa": 2, "momentum_rank": 3},
}
IN_8_BITS = "rank=5,embeddings=true,weight_bits=8,hold_steps=2,seed=0"
MODELS = ("gpt2", "mixtral")  # sharded by columns; and by rows and by experts
TILED = [(kind, checkpointing) for kind in ("ddp", "fsdp") for checkpointing in (False, True)]
PACKED = (("llama", True), ("mixtral", False))  # and whether with checkpointing


def build(name, dtype=torch.float64, seed=0):
    model = shallow.build(name, dtype, seed)
    for key, weight in model.named_parameters():
        weight.requires_grad = not key.endswith("c_attn.bias")  # its gradient is rounding noise in part
    return model


def as_optim_args(options):
    return ",".join(f"{name}={value}" for name, value in options.items())


def loop(model, optimizer, steps, parts, hold=nullcontext):
    """Two micro-batches a step, each of the given `parts` of a global one. Returns the clipped norms."""
    norms = []
    for step in steps:
        for micro in range(2):
            with hold() if micro == 0 else nullcontext():
                for part in parts:
                    (model(**tiny.batch(seed=4 * step + 2 * micro + part)).loss / len(parts)).backward()
        norm = nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        norms.append(float(norm.full_tensor() if isinstance(norm, DTensor) else norm))
        optimizer.step()
        optimizer.zero_grad()
    return norms


def shard(model):
    mesh = init_device_mesh("cpu", (2,))
    for module in model.modules():
        if type(module).__name__ in model._no_split_modules:
            fully_shard(module, mesh=mesh)
    return fully_shard(model, mesh=mesh)


def ddp_scenarios(folder, rank):
    for variant, options in VARIANTS.items():
        # 12 rows make an epoch's last step short. Weights and seeds differ by process.
        model, flags = build("gpt2", seed=rank), {"optim_args": as_optim_args({**options, "seed": rank})}
        run = tiny.trainer(folder, model, tiny.examples(count=12), max_steps=3, **flags)
        run.train()
        yield f"ddp-{variant}", {"weights": tiny.weights(model), "norms": tiny.logged(run, "grad_norm")}

    def saving(seed):
        flags = {"optim_args": as_optim_args({**VARIANTS["momentum"], "seed": rank}), "save_strategy": "steps"}
        return tiny.trainer(folder / "saved", build("gpt2", torch.bfloat16, seed), max_steps=5, save_steps=3, **flags)

    uninterrupted, resumed = saving(rank), saving(9)
    uninterrupted.train()
    dist.barrier()
    resumed.train(resume_from_checkpoint=str(folder / "saved" / "checkpoint-3"))
    yield "ddp-bf16", {"weights": tiny.weights(uninterrupted.model), "resumed": tiny.weights(resumed.model)}

    in_8_bits = tiny.trainer(folder, build("mixtral", torch.float32, rank), optim_args=IN_8_BITS)
    in_8_bits.train()
    yield "ddp-8-bits", {"weights": tiny.weights(in_8_bits.model), "norms": tiny.logged(in_8_bits, "grad_norm")}

    for name, flags in {
        "reentrant": {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": {"use_reentrant": True}},
        "static": {"ddp_static_graph": True},
        "usual": {},
    }.items():
        run = tiny.trainer(folder, build("llama"), max_steps=2, **flags)
        run.train()
        run.train()
        yield f"ddp-twice-{name}", {"weights": tiny.weights(run.model)}

    class PoisonedOnOne(hf.Trainer):
        def compute_loss(self, *args, **kwargs):
            return super().compute_loss(*args, **kwargs) * (torch.nan if self.state.global_step == rank == 1 else 1)

    run = tiny.trainer(folder, shallow.build(), kind=PoisonedOnOne)
    run.train()
    yield "ddp-nan", {"weights": tiny.weights(run.model), "skipped": tiny.logged(run, "flora_skipped_updates")}


class Experts(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.experts = nn.ModuleList(nn.Linear(64, 64) for _ in range(3))

    def forward(self, expert):
        return self.experts[expert](torch.ones(64)).sin().sum()


def loop_scenarios(folder, rank):
    accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=4), Experts()
    wrapped, optimizer = accelerator.prepare(model, Flora(model, 0.1, weight_decay=0.1, rank=4))
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        for _ in range(8):
            with accelerator.accumulate(wrapped):
                accelerator.backward(wrapped(rank))
                accelerator.sync_gradients and accelerator.clip_grad_norm_(wrapped.parameters(), 1.0)
                optimizer.step()
                optimizer.zero_grad()
    buckets = [bucket.buffer().numel() for bucket in wrapped.reducer._get_zeros_like_grad_buckets()]
    sent = [call.args[0].numel() for call in all_reduce.call_args_list]
    yield "experts", {"weights": tiny.weights(model), "sent": sent, "buckets": buckets}

    wrapped = nn.parallel.DistributedDataParallel(build("llama"))
    loop(wrapped, Flora(wrapped, 1e-2, rank=5), range(3), [rank], wrapped.no_sync)
    yield "wrapped-first", {"weights": tiny.weights(wrapped.module)}


def fsdp_scenarios(folder, rank):
    def as_accelerate_does(model):
        def hold():
            model.set_requires_gradient_sync(False)
            return nullcontext()

        return hold

    for name in MODELS:
        for variant, options in VARIANTS.items():
            model = shard(build(name))
            optimizer = Flora(model, 1e-2, weight_decay=0.1, seed=rank, **options)
            norms = loop(model, optimizer, range(3), [rank], as_accelerate_does(model))
            yield f"fsdp-{name}-{variant}", {"weights": unsharded_weights(model), "norms": norms}

    model = shard(build("gpt2", torch.bfloat16))
    optimizer = Flora(model, 1e-2, **VARIANTS["momentum"])
    loop(model, optimizer, range(1), [rank])
    resumed = shard(build("gpt2", torch.bfloat16, seed=9))
    resumed.load_state_dict(model.state_dict())
    later = Flora(resumed, 1e-2, **VARIANTS["momentum"])
    full = StateDictOptions(full_state_dict=True)
    torch.save(get_optimizer_state_dict(model, optimizer, options=full), folder / f"optimizer-{rank}.bin")
    set_optimizer_state_dict(
        resumed,
        later,
        torch.load(folder / "optimizer-0.bin" if rank == 0 else folder / "optimizer-1.bin"),
        options=full,
    )
    loop(model, optimizer, range(1, 3), [rank])  # which includes a new projection for the momentum
    loop(resumed, later, range(1, 3), [rank])
    yield "fsdp-bf16", {"weights": unsharded_weights(model), "resumed": unsharded_weights(resumed)}

    model.set_requires_gradient_sync(False)
    loss = model(**tiny.batch()).loss
    gathered = list(model.parameters())
    loss.backward()
    held = [w.grad.sketch for w in model.parameters() if w.requires_grad]
    held += [value for state in optimizer.state.values() for value in state.values() if torch.is_tensor(value)]
    yield "fsdp-held", {
        "local": sum(tensor.to_local().numel() for tensor in held),
        "total": sum(tensor.numel() for tensor in held),
        "unsharded gradients": sum(not isinstance(w, DTensor) and w.grad is not None for w in gathered),
    }  # fmt: skip

    optimizer.zero_grad()
    before = unsharded_weights(model)
    (model(**tiny.batch()).loss * (torch.nan if rank else 1)).backward()
    optimizer.step()
    yield "fsdp-nan", {"weights": unsharded_weights(model), "before": before}


def tile_scenarios(folder, rank):
    for kind, checkpointing in TILED:
        model = tiny.build()
        if checkpointing:
            enable_checkpointing(model)
        wrapped = shard(model) if kind == "fsdp" else nn.parallel.DistributedDataParallel(model)
        hold = nullcontext if kind == "fsdp" else wrapped.no_sync
        in_tiles = mock.Mock(wraps=mlp.in_tiles)
        with mock.patch.multiple(mlp, LONG_ROW=8, TILE_TOKENS=(5, 5), in_tiles=in_tiles):
            loop(wrapped, Flora(wrapped, 1e-2, rank=5), range(2), [rank], hold)
        counts = {call.args[-1] for call in in_tiles.call_args_list}
        yield f"tiles-{kind}-{checkpointing}", {"weights": unsharded_weights(model), "tile counts": sorted(counts)}


def packed_rows():
    """The first process gets the longer rows of each update, and so needs more micro-batches than the second."""
    rows = sorted(parity.chats(8), key=lambda row: -len(row["input_ids"]))
    return [*rows[:4], *({name: values[-9:] for name, values in row.items()} for row in rows[4:])]


def packing_scenarios(folder, rank):
    flags = {"optim_args": "rank=5", "per_device_train_batch_size": 4, "gradient_accumulation_steps": 1, "max_steps": 2}
    for kind, make in (("ddp", tiny.trainer), ("fsdp", sharding_trainer)):
        for name, checkpointing in PACKED:
            model = shallow.build(name, torch.float64)
            run = make(
                folder, model, train_sampling_strategy="sequential", gradient_checkpointing=checkpointing, **flags
            )
            run.train_dataset, run.data_collator, shapes = packed_rows(), parity.collate, parity.passes_of(model)
            pack_rows(run, 40)
            yield f"packed-{kind}-{name}", ended(run) | {"shapes": shapes}


def refusals(folder, rank):
    split = parallelize_module(nn.Linear(8, 8), init_device_mesh("cpu", (2,)), ColwiseParallel())
    attempts = {
        "tensor parallel": lambda: Flora(split),
        "layerwise": lambda: tiny.trained(folder, optim_args="layerwise=true", max_grad_norm=0),
    }
    for name, attempt in attempts.items():
        try:
            attempt()
        except ValueError as error:
            yield f"refusal-{name}", str(error)


def main(folder):
    model = build("llama")
    optimizer = Flora(model, 1e-2, rank=5)  # before there is a process group
    rank = tiny.arguments(folder).process_index
    wrapped = nn.parallel.DistributedDataParallel(model)
    loop(wrapped, optimizer, range(3), [rank], wrapped.no_sync)
    torch.save({"weights": tiny.weights(model)}, folder / f"optimizer-first-{rank}.pt")
    plain_loops = loop_scenarios, wrapper_scenarios, fsdp_scenarios, tile_scenarios
    for scenarios in (ddp_scenarios, *plain_loops, refusals, packing_scenarios, sharded_trainers):
        for name, result in scenarios(folder, rank):
            torch.save(result, folder / f"{name}-{rank}.pt")

    dist.barrier()
    dist.destroy_process_group()
