"""`flora-hf train preference` beside TRL's DPO with LoRA of rank 32: time and peak memory, each in a fresh process.

Both take the same pairs, one in each micro-batch. The time runs from loading the model to saving it, so it includes our
reference pass. The memory is the peak of tensors on a GPU, and that of the process on a CPU.
"""

import argparse
import json
import multiprocessing
import tempfile
import time
from itertools import islice
from pathlib import Path
from typing import Any

import datasets
import peft
import torch
import trl

from flora_hf.app.cli.main import main as flora_hf
from flora_hf.app.files.records import read_records
from flora_hf.app.recipe.callbacks.memory import peak_so_far
from flora_hf.app.tasks.chat.layouts import Named
from flora_hf.app.tasks.preference.layouts import PairReader


def pairs(args: argparse.Namespace) -> list[dict[str, Any]]:
    reader, records = PairReader(Named(), None), read_records(args.train_file, [], [])
    both = (reader.read(record.values) for record in islice(records, args.pairs))
    return [{"prompt": one.turns[:-1], "chosen": one.turns[-1:], "rejected": other.turns[-1:]} for one, other in both]


def train_with_flora(args: argparse.Namespace, folder: Path) -> None:
    (file := folder / "pairs.json").write_text(json.dumps(pairs(args)), encoding="utf-8")
    options = {
        "model_name_or_path": args.model, "train_file": file, "output_dir": folder / "run", "dtype": args.dtype,
        "total_batch_size": args.batch_size, "micro_batch_tokens": 1, "gradient_checkpointing": args.checkpointing,
        "do_eval": False, "do_predict": False, "save_strategy": "no", "max_length": args.max_length,
    }  # fmt: skip
    flora_hf(["train", "preference", *(f"--{name}={value}" for name, value in options.items())])


def train_with_trl(args: argparse.Namespace, folder: Path) -> None:
    config = trl.DPOConfig(
        str(folder), per_device_train_batch_size=1, gradient_accumulation_steps=args.batch_size, num_train_epochs=1,
        gradient_checkpointing=args.checkpointing, max_length=args.max_length, bf16=args.dtype == "bfloat16",
        model_init_kwargs={"dtype": args.dtype}, use_cpu=not torch.accelerator.is_available(), report_to="none",
        save_strategy="no",
    )  # fmt: skip
    lora = peft.LoraConfig(r=32, lora_alpha=32, target_modules="all-linear", task_type="CAUSAL_LM")
    rows = datasets.Dataset.from_list(pairs(args))
    trainer = trl.DPOTrainer(args.model, args=config, train_dataset=rows, peft_config=lora)
    trainer.train()
    trainer.save_model()


def measure(method: Any, args: argparse.Namespace) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        method(args, Path(folder))
        seconds = time.perf_counter() - began
    peaks = peak_so_far(torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu"))
    return seconds, peaks.get("peak_device_mib") or peaks["peak_process_mib"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train-file", type=Path, required=True, help="pairs whose sides differ in the last turn")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--pairs", type=int, default=32)
    parser.add_argument("--batch-size", type=int, default=16, help="pairs in an update")
    parser.add_argument("--max-length", type=int, default=1024)
    parser.add_argument("--dtype", choices=["bfloat16", "float32"], default="bfloat16")
    parser.add_argument("--checkpointing", action="store_true")
    args, results = parser.parse_args(), {}
    for title, method in (("FLORA", train_with_flora), ("TRL, LoRA", train_with_trl)):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            results[title] = pool.apply(measure, (method, args))
    for title, (seconds, peak) in results.items():
        print(f"{title:10}{seconds:8.1f} s{peak:8,.0f} MiB")


if __name__ == "__main__":
    main()
