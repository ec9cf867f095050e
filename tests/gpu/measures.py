"""Figures of small runs, for the tests here and for benchmarks/gpu_counts.py. Counts need the imitated GPU."""

import json
from unittest import mock

import torch
import transformers as hf

from flora_hf import Flora
from flora_hf.compat.transformers import checkpointing_option, enable_checkpointing
from tests import tiny, toy_chat
from tests.imitated_gpu.counts import counting

DEEP = {
    "hidden_size": 128, "intermediate_size": 384, "num_hidden_layers": 6, "num_attention_heads": 2, "head_dim": 64,
    "dtype": torch.bfloat16,
}  # fmt: skip
EXPERTS = {"name": "mixtral", "experts_implementation": None, "num_local_experts": 4, "intermediate_size": 128}
WIDE = DEEP | {"hidden_size": 512, "intermediate_size": 1024, "num_hidden_layers": 2, "max_position_embeddings": 4096}
_CHECKPOINTING = checkpointing_option()
_AS_LOADED, _IN_8_BITS = "--optim_args rank=8,weight_bits=16", "--optim_args rank=8,weight_bits=8,hold_steps=2"
# The model, the words in a reply, and the flags of runs whose peak is compared with their plan.
PLANNED_RUNS = {
    "in memory": (DEEP, 150, ""),
    "offloaded": (DEEP, 150, f"--memory 559MiB {_AS_LOADED}"),
    "offloaded experts": (DEEP | EXPERTS, 150, f"--memory 560MiB {_AS_LOADED}"),
    "in 8 bits": (DEEP | EXPERTS, 150, f"{_IN_8_BITS} --max_steps 4"),
    "offloaded in 8 bits": (DEEP, 150, f"--memory 558.5MiB {_IN_8_BITS} --max_steps 4"),
    "tiles": (DEEP, 1100, f"--{_CHECKPOINTING} false --optim_args rank=8,tiles=true"),
    "some layers checkpointed": (DEEP, 500, "--memory 565MiB"),
    "fused": (WIDE, 2100, "--optim_args rank=32"),
    "fused in fp16": (WIDE, 2100, "--optim_args rank=32 --fp16 true --max_steps 8"),
}


def batch(**options):
    return {name: values.cuda() for name, values in tiny.batch(**options).items()}


def offloaded(folder, place="cpu", table=0, **shape):
    """A Llama whose layers are all offloaded."""
    tiny.build(**shape).save_pretrained(folder)
    places = {"model.layers": place, "model.embed_tokens": table, "model.norm": 0, "model.rotary_emb": 0, "lm_head": 0}
    return hf.AutoModelForCausalLM.from_pretrained(
        folder, device_map=places, offload_folder=folder, use_kernels=False
    ).train()


def passes_over_the_bus(folder, steps=2, options=None):
    """How often the offloaded weights go to the device and back, in a step of one micro-batch."""
    model = offloaded(folder, **DEEP | {"num_hidden_layers": 12})
    optimizer, inputs = Flora(model, chunked_loss=True, **options or {"rank": 8}), batch()

    def train():
        for _ in range(steps):
            model(**inputs, use_cache=False).loss.backward()
            optimizer.step()

    train()
    with counting() as counts:
        train()
    size = sum(weight.nbytes for weight in model.model.layers.parameters() if weight.ndim == 2)
    optimizer.detach()
    return [counts[way].bytes / size / steps for way in ("to_device", "to_host")]


def waits_in_a_layer_of_experts(checkpointing, dtype=torch.bfloat16):
    """In a forward and a backward pass."""
    waits = []
    for layers in (1, 2):
        model = tiny.build(**DEEP | EXPERTS | {"num_hidden_layers": layers, "dtype": dtype}).cuda()
        if checkpointing:
            enable_checkpointing(model)
        optimizer, inputs = Flora(model, rank=8, chunked_loss=True), batch()
        with counting() as counts:
            model(**inputs, use_cache=False).loss.backward()
        waits.append(counts["wait"].calls)
        optimizer.detach()
    return waits[1] - waits[0]


def peak_over_plan(name, folder):
    """Of an entire `flora-hf train chat`, with its evaluation and its sample replies."""
    from flora_hf.app.recipe.attempts import Attempts  # they need `datasets`
    from flora_hf.compat.allocator import release_memory

    shape, words, flags = PLANNED_RUNS[name]
    model = toy_chat.save_model(folder / "model", **shape)
    rows = [{"question": f"Say {row}.", "answer": " ".join(["red", "green"] * (words // 2))} for row in range(2)]
    files = toy_chat.write(folder / "rows.jsonl", rows), toy_chat.write_pairs(folder / "held.jsonl", 2)
    flags = [
        "--train_file", files[0], "--validation_file", files[1], "--use_cpu", "false", "--total_batch_size", 1,
        "--num_train_epochs", 1, "--optim_args", "rank=8", "--max_reply_length", 4, *flags.split(),
    ]  # fmt: skip
    release_memory()
    torch.cuda.reset_peak_memory_stats()
    held = torch.cuda.memory_allocated()
    with mock.patch.object(Attempts, "run", autospec=True, side_effect=Attempts.run) as run:
        toy_chat.train(model, folder / "run", *flags)
    assert ("device_map" in json.loads((folder / "run" / "run.json").read_text())["chosen"]) == ("offloaded" in name)
    return (torch.cuda.max_memory_allocated() - held) / run.call_args.args[1].peak
