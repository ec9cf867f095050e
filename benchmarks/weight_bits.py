"""The memory, the time and the traffic of weights in 8 bits, beside the same without them.

    python benchmarks/weight_bits.py memory DIR
    python benchmarks/weight_bits.py time HuggingFaceTB/SmolLM2-135M
    python -m tests.imitated_gpu benchmarks/weight_bits.py traffic DIR
    python -m tests.imitated_gpu benchmarks/weight_bits.py plan MODEL --rank 128 --offloaded

`memory` writes a random model of 4 GiB in bf16 to DIR. `flora-hf train` then trains it, and resumes in a new process.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import accelerate
import offload
import planner_blocks
import torch
import transformers as hf

from flora_hf import Flora, FloraConfig
from flora_hf.app.plan.batches import BatchSplit
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.predict import build_without_weights
from flora_hf.app.plan.search import Search
from flora_hf.app.plan.workload import Workload
from flora_hf.app.recipe.inputs.kernels import choose_kernels
from flora_hf.compat.grouped import is_grouped_product
from flora_hf.compat.tensors import TorchDispatchMode
from flora_hf.compat.transformers import enable_checkpointing

TOKENIZER = "HuggingFaceTB/SmolLM2-135M-Instruct"
offload.SHAPES["4gib-bf16"] = offload.SHAPES["4gib"] | {
    "vocab_size": 49152, "num_hidden_layers": 44, "dtype": "bfloat16",
}  # fmt: skip


def memory(folder: Path) -> None:
    if not ((model := folder / "4gib-bf16") / "config.json").exists():
        subprocess.run([sys.executable, __file__, "write", folder], check=True)  # a child's peak starts at its parent's
    (folder / "rows.txt").write_text("One two three four five six seven eight.\n" * 4, encoding="utf-8")
    size = sum(file.stat().st_size for file in model.glob("*.safetensors"))
    command = [
        sys.executable, "-m", "flora_hf", "train", "text", "--model_name_or_path", model, "--dtype", "bfloat16",
        "--train_file", folder / "rows.txt", "--output_dir", folder / "run", "--block_size", "8", "--use_cpu", "true",
        "--optim_args", "rank=32,embeddings=true,weight_bits=8,hold_steps=2,relative_lr=1e-4", "--do_eval", "false",
        "--total_batch_size", "1", "--do_predict", "false",
    ]  # fmt: skip
    runs = {"trains": ["1", "--overwrite_output_dir"], "resumes": ["3", "--resume_from_checkpoint", "true"]}
    for name, flags in runs.items():
        _, status, usage = os.wait4(subprocess.Popen([*command, "--max_steps", *flags]).pid, 0)
        peak = usage.ru_maxrss * 2**10
        figures = {"weights_gib": size / 2**30, "peak_gib": peak / 2**30, "share": peak / size}
        print(json.dumps({"run": name, "status": status} | {key: round(one, 3) for key, one in figures.items()}))


def write(folder: Path) -> None:
    offload.write_model("4gib-bf16", folder / "4gib-bf16")
    hf.AutoTokenizer.from_pretrained(TOKENIZER).save_pretrained(folder / "4gib-bf16")


def step_time(name: Path, tokens: int = 2048, rounds: int = 3, hold: int = 16) -> None:
    """The two take turns. The first step in 8 bits merges, and its extra time counts once in each hold."""
    device = torch.accelerator.current_accelerator(check_available=True)
    runs, seconds = {}, {bits: [] for bits in (16, 8)}
    for bits in seconds:
        model = hf.AutoModelForCausalLM.from_pretrained(name, dtype=torch.bfloat16 if device else torch.float32)
        enable_checkpointing(model.to(device or "cpu").train())
        holding = f"weight_bits=8,hold_steps={hold}" * (bits == 8)
        config = FloraConfig.from_optim_args(f"rank=32,embeddings=true,chunked_loss=true,relative_lr=1e-4,{holding}")
        runs[bits] = model, Flora(model, config=config)
    ids = torch.randint(1000, (tokens // 512, 512), device=device)
    for _ in range(1 + rounds):
        for bits, (model, optimizer) in runs.items():
            start = time.perf_counter()
            model(ids, labels=ids, use_cache=False).loss.backward()
            optimizer.step()
            if device:
                torch.accelerator.synchronize()
            seconds[bits].append(time.perf_counter() - start)
    plain, held = (statistics.median(own[1:]) for own in seconds.values())
    merge = max(0, seconds[8][0] - held)
    print(json.dumps({"seconds": seconds, "ratio": round((held + merge / hold) / plain, 3)}))


def traffic(folder: Path, hold: int = 16) -> None:
    """Bytes over the bus in a hold of steps with one micro-batch each, for layers that compress as an 8B model's do."""
    from tests.gpu.measures import passes_over_the_bus

    plain = sum(passes_over_the_bus(folder, hold, {"rank": 4}))
    for rank, bits in ((4, 8), (8, 8), (4, 16)):
        moved = passes_over_the_bus(folder, hold, {"rank": rank, "weight_bits": bits, "hold_steps": hold})
        print(json.dumps({"compression": 128 // rank, "bits": bits, "share": round(sum(moved) / plain, 3)}))


class WithoutProducts(TorchDispatchMode):
    """Gives zeros for each product in bf16, which takes the same memory, and would take a CPU many minutes."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if any(kind is not torch.Tensor for kind in types):
            return NotImplemented
        is_product = func is torch.ops.aten.mm.default or (is_grouped_product(func) and args[1].ndim == 3)
        if is_product and args[0].dtype == torch.bfloat16:
            return args[0].new_zeros(len(args[0]), args[1].shape[-1])
        return func(*args, **kwargs or {})


def plan(name: Path, rank: int, offloaded: bool, blocks: int = 2, tokens: int = 128) -> None:
    """The planner beside a GPU's peak, for a model's first blocks. Prefetching settles by the third step."""
    config = planner_blocks.first_blocks(str(name), blocks)
    for key, most in {"num_kv_shared_layers": 0, "ngram_vocab_size_base": 2**18 + 1}.items():
        if hasattr(text := config.get_text_config(), key):
            setattr(text, key, most)
    method = Method.flora(f"rank={rank},embeddings=true,weight_bits=8,hold_steps=3,chunked_loss=true")
    workload = Workload(1, tokens, tokens, True, "gpu", capability=8.6)  # nothing is fused, as under a dispatch mode
    search = Search(build_without_weights(config, torch.bfloat16), workload, [], 0, 2**40)
    predicted = search.setting(method, offloaded, workload, BatchSplit(1, 1)).peak
    model = planner_blocks.random_model(config, torch.bfloat16, "cpu" if offloaded else None).train()
    if offloaded:
        accelerate.cpu_offload(model, torch.device("cuda", 0))
    choose_kernels(model)
    enable_checkpointing(model)
    optimizer, ids = Flora(model, 1e-5, config=method.options.config), torch.randint(1000, (1, tokens), device="cuda")
    torch.cuda.reset_peak_memory_stats()
    with WithoutProducts():
        for _ in range(3):
            model(ids, labels=ids, use_cache=False).loss.backward()
            optimizer.step()
    peaks = {"predicted_mib": predicted, "measured_mib": torch.cuda.max_memory_allocated()}
    print(json.dumps({"model": name.name} | {key: round(peak / 2**20) for key, peak in peaks.items()}), flush=True)


def main() -> None:
    measures = {"memory": memory, "write": write, "time": step_time, "traffic": traffic, "plan": plan}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("path", type=Path, help="a folder for files, or for `time` and `plan` the model")
    parser.add_argument("--rank", type=int, default=128, help="for `plan`")
    parser.add_argument("--offloaded", action="store_true", help="for `plan`, with every matrix on the host")
    args = parser.parse_args()
    measures[args.measure](args.path, *[args.rank, args.offloaded] * (args.measure == "plan"))


if __name__ == "__main__":
    main()
