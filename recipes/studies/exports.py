"""What adapters, blending and replay keep of a fine-tune's gain, and what each forgets, beside a trained LoRA.

python recipes/studies/exports.py --gsm8k DIR --iwslt DIR --c4 c4.jsonl --json F

Each folder holds train.jsonl, validation.jsonl and test.jsonl. The commands train and export; transformers and PEFT
score what they wrote, on test rows that neither command has seen. Repeat the command to resume.
"""

import argparse
import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path
from typing import Any

from forgetting import mean_loss, read
from transformers import AutoModelForCausalLM, AutoTokenizer

from flora_hf.app.files.markdown import markdown
from flora_hf.app.files.writing import write_json

MODELS = {"GSM8K": "HuggingFaceTB/SmolLM2-135M-Instruct", "German": "HuggingFaceTB/SmolLM2-135M"}
METHODS = {
    "LoRA, rank 32": ["--lora_rank", "32", "--optim", "adamw_torch_fused"],
    "FLORA": [],
    "FLORA, rank 32": ["--optim_args", "rank=32"],
    "FLORA with replay": ["--replay_file", "self"],
}
RATES = {
    "GSM8K": {"LoRA, rank 32": (1e-3, 2e-3), **dict.fromkeys([*METHODS][1:], (1e-4, 2e-4))},
    "German": {"LoRA, rank 32": (1e-3, 2e-3), "FLORA": (1e-4, 2e-4)},
}
EXPORTS = {"blend 0.7": ["--to", "model", "--blend", "0.7"], "adapter": ["--to", "lora", "--rank", "32"]}
BEST = {"GSM8K": ("FLORA", 2e-4), "German": ("FLORA", 1e-4)}  # these get an adapter
ROWS_IN_A_STEP, BLOCK = 4, 128  # a row of German is a block of tokens
TRAIN_ROWS, VALIDATION_ROWS = 160, 32  # of GSM8K
SENTENCES = {"train": 1500, "validation": 100, "test": 1500}  # of German
TEST_ROWS, C4_ROWS = 64, 32


def data_flags(task: str, args: argparse.Namespace) -> list[Any]:
    if task == "GSM8K":
        counts = "--max_train_samples", TRAIN_ROWS, "--max_eval_samples", VALIDATION_ROWS
        return ["chat", "--train_file", args.gsm8k / "train.jsonl", "--validation_file",
                args.gsm8k / "validation.jsonl", *counts]  # fmt: skip
    return ["text", "--block_size", BLOCK, "--train_file", args.output_dir / "train.txt", "--validation_file",
            args.output_dir / "validation.txt"]  # fmt: skip


def german(folder: Path, split: str) -> str:
    return "\n".join(row["translation"]["de"] for row in read(folder / f"{split}.jsonl", SENTENCES[split]))


def samples(task: str, args: argparse.Namespace) -> dict[str, list[tuple[list[int], list[int]]]]:
    tokenizer = AutoTokenizer.from_pretrained(MODELS[task])

    def starts(texts: list[str]) -> list[tuple[list[int], list[int]]]:
        return [(ids[:1], ids[1:BLOCK]) for ids in map(tokenizer.encode, texts)]

    if task == "GSM8K":
        test = [
            (
                tokenizer.apply_chat_template(
                    [{"role": "user", "content": row["question"]}], add_generation_prompt=True, return_dict=False
                ),
                [*tokenizer.encode(row["answer"]), tokenizer.eos_token_id],
            )
            for row in read(args.gsm8k / "test.jsonl", TEST_ROWS)
        ]
    else:
        ids = tokenizer.encode(german(args.iwslt, "test"))
        test = [(ids[at : at + 1], ids[at + 1 : at + BLOCK]) for at in range(0, TEST_ROWS * BLOCK, BLOCK)]
    passages = files("flora_hf.app.recipe").joinpath("general.txt").read_text(encoding="utf-8").strip().split("\n\n")
    return {"test": test, "c4": starts([row["text"] for row in read(args.c4, C4_ROWS)]), "built_in": starts(passages)}


class Study:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.lock = args, threading.Lock()
        self.scores = json.loads(args.json.read_bytes()) if args.json.exists() else {}
        self.samples = {task: samples(task, args) for task in MODELS}

    def score(self, task: str, title: str, model: Any, **more: Any) -> None:
        if title in self.scores.get(task, {}):
            return
        with self.lock:  # loading a model is not safe beside another thread that does
            loaded = AutoModelForCausalLM.from_pretrained(model, dtype="float32").eval()
        scores = {name: round(mean_loss(loaded, rows), 5) for name, rows in self.samples[task].items()} | more
        with self.lock:
            self.scores.setdefault(task, {})[title] = scores
            write_json(self.args.json, self.scores)
        print(task, title, scores, file=sys.stderr)

    def run(self, task: str, method: str, rate: float) -> None:
        name, done = f"{method} at {rate:g}", self.scores.get(task, {})
        exports = [] if "LoRA" in method else list(EXPORTS)[: 2 if (method, rate) == BEST[task] else 1]
        if all(title in done for title in [name, *(f"{name}, {export}" for export in exports)]):
            return
        folder = self.args.output_dir / f"{task} {name}".replace(",", "").replace(" ", "-")
        if not (folder / "all_results.json").exists():
            command(
                "train", *data_flags(task, self.args), "--model_name_or_path", MODELS[task], "--output_dir", folder,
                "--total_batch_size", ROWS_IN_A_STEP, "--learning_rate", rate, "--dtype", "float32",
                "--do_eval", "false", *METHODS[method],
            )  # fmt: skip
        self.score(task, name, folder)
        for export in exports:
            target = folder.with_name(f"{folder.name}-{export.split()[0]}")
            if not target.exists():  # a blend needs no held-out rows
                few = ["--max_eval_samples", 1] * (export != "adapter")
                command("export", folder, *EXPORTS[export], "--output_dir", target, *few)
            report = json.loads((target / "export.json").read_bytes())
            more = {key: report[key] for key in ("bytes", "parts") if key in report}
            self.score(task, f"{name}, {export}", target, **more)


def command(*arguments: Any) -> None:
    done = subprocess.run([sys.executable, "-m", "flora_hf", *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr[-3000:])


def table(scores: dict[str, dict[str, Any]]) -> str:
    before, rows = scores["Untrained"], []
    for title, own in scores.items():
        source = scores.get(title.rpartition(", ")[0])
        kept = f"{(before['test'] - own['test']) / (before['test'] - source['test']):.1%}" if source else ""
        rises = {name: f"{own[key] - before[key]:+.3f}" for name, key in (("C4", "c4"), ("Built-in", "built_in"))}
        rows.append({"Model": title, "Test loss": f"{own['test']:.3f}", "Gain kept": kept} | rises)
    return markdown(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("gsm8k", "iwslt", "c4", "json"):
        parser.add_argument(f"--{name}", type=Path, required=True)
    parser.add_argument("--output_dir", type=Path, default=Path("outputs/exports"))
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time; set OMP_NUM_THREADS to share the cores")
    args = parser.parse_args()
    args.output_dir.mkdir(parents=True, exist_ok=True)
    for split in ("train", "validation"):
        (args.output_dir / f"{split}.txt").write_text(german(args.iwslt, split), encoding="utf-8")
    study = Study(args)
    with ThreadPoolExecutor(args.jobs) as pool:
        jobs = [pool.submit(study.score, task, "Untrained", model) for task, model in MODELS.items()] + [
            pool.submit(study.run, task, method, rate)
            for task, methods in RATES.items()
            for method, rates in methods.items()
            for rate in rates
        ]
        for job in jobs:
            job.result()
    for task, scores in study.scores.items():
        print(f"\n{task}\n\n{table(scores)}")


if __name__ == "__main__":
    main()
