"""Process memory and speed of training with the weights on the disk, beside the same run in memory.

    python benchmarks/offload.py --folder DIR --shape 4gib --tokens 256 2048
    python benchmarks/offload.py --folder DIR --shape 8b --tokens 2 --places disk --updates 1

The weights are random, and are written a block at a time. Each run is a process of its own, in the unmodified Trainer.
"""

import argparse
import json
import multiprocessing
import resource
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
import transformers as hf
from safetensors.torch import save_file

from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.offloading import offload
from flora_hf.app.plan.predict import build_without_weights, predict
from flora_hf.app.plan.workload import Workload

_WIDE = {"vocab_size": 32000, "hidden_size": 2048, "intermediate_size": 5632, "num_attention_heads": 16}
SHAPES: dict[str, dict[str, Any]] = {
    "2gib": {**_WIDE, "num_key_value_heads": 4, "num_hidden_layers": 11, "dtype": "float32"},
    "4gib": {**_WIDE, "num_key_value_heads": 4, "num_hidden_layers": 22, "dtype": "float32"},
    "8b": {
        "vocab_size": 128256, "hidden_size": 4096, "intermediate_size": 14336, "num_attention_heads": 32,
        "num_key_value_heads": 8, "num_hidden_layers": 32, "dtype": "bfloat16",
    },
}  # fmt: skip


def write_model(shape: str, folder: Path) -> None:
    config = hf.LlamaConfig(**SHAPES[shape])
    with torch.device("meta"):
        meta_weights = hf.AutoModelForCausalLM.from_config(config).state_dict()
    noise = torch.randn(2**22).mul_(0.02).to(config.dtype)
    files = {name: f"model-{'-'.join(name.split('.')[:3])}.safetensors" for name in meta_weights}

    def values(like: torch.Tensor) -> torch.Tensor:
        if like.ndim == 1:
            return torch.ones(like.shape, dtype=like.dtype)
        tile = noise[torch.randperm(len(noise))][: len(noise) - 1]  # of odd length, so that no two rows are equal
        return tile.repeat(like.numel() // len(tile) + 1)[: like.numel()].view(like.shape)

    folder.mkdir(parents=True, exist_ok=True)
    for file in dict.fromkeys(files.values()):
        save_file({name: values(meta_weights[name]) for name in files if files[name] == file}, folder / file)
    size = sum(like.nbytes for like in meta_weights.values())
    (folder / "model.safetensors.index.json").write_text(
        json.dumps({"metadata": {"total_size": size}, "weight_map": files})
    )
    config.save_pretrained(folder)


class Clock(hf.TrainerCallback):
    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self.start = time.perf_counter()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self.seconds.append(time.perf_counter() - self.start)


def measure(options: argparse.Namespace, place: str, tokens: int) -> dict[str, Any]:
    before = _peak_gib()
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        offloading = {"device_map": {"": "disk"}, "offload_folder": scratch} if place == "disk" else {}
        model = hf.AutoModelForCausalLM.from_pretrained(options.folder / options.shape, **offloading)
        weights = sum(weight.nbytes for weight in model.parameters()) / 2**30
        ids = torch.randint(1000, (options.accumulation, tokens), generator=torch.Generator().manual_seed(0))
        arguments = hf.TrainingArguments(
            scratch, optim="flora", optim_args=options.optim_args, activation_checkpointing=True, use_cpu=True,
            per_device_train_batch_size=1, gradient_accumulation_steps=options.accumulation, max_steps=options.updates,
            save_strategy="no", report_to="none", disable_tqdm=True, logging_steps=1,
        )  # fmt: skip
        clock = Clock()
        trainer = hf.Trainer(
            model, arguments, train_dataset=[{"input_ids": row, "labels": row} for row in ids], callbacks=[clock]
        )
        trainer.train()
        training_peak = _peak_gib()
        if options.save:
            trainer.save_model()
    return {
        "shape": options.shape, "place": place, "tokens": tokens, "accumulation": options.accumulation,
        "optim_args": options.optim_args, "weights_gib": round(weights, 2), "imports_gib": before,
        "peak_gib": training_peak, **({"peak_with_saving_gib": _peak_gib()} if options.save else {}),
        "seconds_per_update": round(statistics.median(clock.seconds[1:] or clock.seconds), 2),
        "losses": [entry["loss"] for entry in trainer.state.log_history if "loss" in entry],
    }  # fmt: skip


def planned_gib(options: argparse.Namespace, tokens: int) -> float:
    """What `flora-hf plan` says that the process needs, with every matrix on the disk."""
    config = hf.LlamaConfig(**SHAPES[options.shape])
    model = build_without_weights(config, config.dtype)
    workload = Workload(1, tokens, tokens, True, "cpu", accumulation=options.accumulation)
    prediction = predict(model, Method.flora(options.optim_args), workload)
    return round(offload(model, prediction, workload, budget=0, host_memory=0).host_peak / 2**30, 3)


def _peak_gib() -> float:
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--folder", type=Path, required=True, help="needs disk space for two copies of the weights")
    parser.add_argument("--shape", choices=SHAPES, default="4gib")
    parser.add_argument("--places", nargs="+", choices=["memory", "disk"], default=["memory", "disk"])
    parser.add_argument("--tokens", nargs="+", type=int, default=[256], help="in a micro-batch")
    parser.add_argument("--accumulation", type=int, default=1)
    parser.add_argument("--updates", type=int, default=3, help="the first is not timed")
    parser.add_argument("--optim_args", default="rank=32,embeddings=true")
    parser.add_argument("--save", action="store_true", help="also save the model, which needs space for a third copy")
    options = parser.parse_args()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        if not (options.folder / options.shape / "config.json").exists():
            fresh.submit(write_model, options.shape, options.folder / options.shape).result()
        for tokens in options.tokens:
            for place in options.places:
                result = fresh.submit(measure, options, place, tokens).result()
                if place == "disk":  # in a process of its own, as a child's peak starts at that of its parent
                    result["planned_gib"] = fresh.submit(planned_gib, options, tokens).result()
                print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main()
