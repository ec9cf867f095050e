"""How good is the learning rate that FLORA chooses, beside tuned ones, LoRA and AdamW?

    python recipes/studies/learning_rates.py DATA --results learning_rates.jsonl

DATA holds the folders iwslt17-de-en and xsum, each with train.jsonl and test.jsonl. Repeat the command to resume
it. Several processes may share one result file. With --report, it prints the manual's tables from that file.
"""

import argparse
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import small_tasks
import torch
from filelock import FileLock, Timeout
from peft import LoraConfig, get_peft_model
from transformers import PrinterCallback, Trainer, TrainingArguments, set_seed

from flora_hf.app.files.markdown import markdown
from flora_hf.optim.relative import choose_relative_lr

MODELS = {
    "Pythia-31M": "EleutherAI/pythia-31m", "Pythia-70M": "EleutherAI/pythia-70m", "GPT-2": "openai-community/gpt2",
    "SmolLM2-135M": "HuggingFaceTB/SmolLM2-135M", "T5-small": "google-t5/t5-small",
}  # fmt: skip
MULTIPLES = (1, 0.5, 2)  # of the chosen rate


class Setting(NamedTuple):
    model: str
    task: str
    steps: int
    rows: int  # in a step
    rank: int
    scored: int  # test rows
    only_matrices: bool = False  # those of the blocks train, on a pruned vocabulary


# The rates to try for each method. "chosen" takes multiples of FLORA's choice, and "given" is a plain learning rate.
STUDY: dict[Setting, dict[str, tuple[float, ...]]] = {
    Setting("Pythia-70M", "german", 40, 2, 32, 48): {"given": (2e-5, 1e-4), "lora": (2.5e-4, 5e-4, 1e-3)},
    Setting("SmolLM2-135M", "german", 40, 2, 32, 24): {"given": (5e-5, 1e-4), "lora": (5e-4, 1e-3, 2e-3)},
    Setting("T5-small", "xsum", 40, 4, 32, 96): {"given": (1e-4, 1e-3), "lora": (2e-3, 4e-3, 8e-3)},
    Setting("GPT-2", "translation", 40, 4, 32, 96): {"given": (1e-4, 2e-4), "lora": (1e-3, 2e-3, 4e-3)},
    Setting("Pythia-31M", "german", 400, 4, 16, 96, only_matrices=True): {
        "given": (2e-5, 1e-4), "lora": (5e-4, 1e-3, 2e-3), "adamw": (5e-5, 1e-4),
    },
    Setting("Pythia-70M", "german", 120, 2, 32, 48): {},
    Setting("T5-small", "xsum", 120, 4, 32, 96): {},
    Setting("GPT-2", "translation", 120, 4, 32, 96): {},
    Setting("SmolLM2-135M", "german", 120, 2, 32, 24): {},
}  # fmt: skip


def runs() -> Iterator[tuple[Setting, str, float]]:
    for setting, methods in STUDY.items():
        for method, rates in {"untrained": (0,), "chosen": MULTIPLES, **methods}.items():
            yield from ((setting, method, rate) for rate in rates)


def run(setting: Setting, method: str, rate: float, folder: Path) -> dict[str, float]:
    name, rows = MODELS[setting.model], setting.steps * setting.rows
    model, data = small_tasks.load(name, setting.task, folder, "test", rows, setting.scored, seed=1)
    set_seed(1)
    if setting.only_matrices:
        data = small_tasks.prune(model, data)
        for module in model.base_model.modules():
            for weight in module.parameters(recurse=False):
                weight.requires_grad_(isinstance(module, torch.nn.Linear) and weight.ndim == 2)
        model.get_output_embeddings().requires_grad_(False)
    options: dict[str, Any] = {"learning_rate": rate, "optim": "adamw_torch_fused"}
    if method == "chosen":
        rate *= choose_relative_lr(model.config, setting.steps)
        options = {"optim": "flora", "optim_args": f"rank={setting.rank},relative_lr={rate}"}
    elif method == "given":
        options |= {"optim": "flora", "optim_args": f"rank={setting.rank}"}
    elif method == "lora":
        model = get_peft_model(model, LoraConfig(r=setting.rank, lora_alpha=setting.rank, target_modules="all-linear"))
    with tempfile.TemporaryDirectory() as output:
        args = TrainingArguments(
            output, max_steps=setting.steps, per_device_train_batch_size=setting.rows, save_strategy="no", seed=1,
            use_cpu=True, disable_tqdm=True, remove_unused_columns=False, log_level="error", **options,
        )  # fmt: skip
        trainer = Trainer(model, args, small_tasks.collate, data.train)
        trainer.remove_callback(PrinterCallback)
        if method != "untrained":
            trainer.train()
    return {"learning_rate": rate, "loss": round(small_tasks.loss_of(model, data.scored), 4)}


def read(path: Path) -> dict[tuple[Setting, str, float], dict[str, Any]]:
    records = small_tasks.read(path) if path.exists() else []
    return {(Setting(**record["setting"]), record["method"], record["rate"]): record for record in records}


def report(path: Path) -> str:
    done, table = read(path), []
    for setting in STUDY:
        if (setting, "chosen", 1) not in done:
            continue
        start = done[setting, "untrained", 0]["loss"]
        gains = {key[1:]: start - record["loss"] for key, record in done.items() if key[0] == setting}
        best = {method: (gains[method, rate], rate) for method, rate in sorted(gains, key=gains.__getitem__)}
        shown = {method: f"{gain:.3f} at {rate:g}" for method, (gain, rate) in best.items()}
        table.append({
            "Model": setting.model, "Task": setting.task, "Steps": str(setting.steps),
            "Chosen rate": f"{gains['chosen', 1]:.3f}", "Best multiple": f"{shown['chosen']}×",
            "Share": f"{gains['chosen', 1] / best['chosen'][0]:.0%}",
            "Given 1e-4": f"{gains['given', 1e-4]:.3f}" if ("given", 1e-4) in gains else "",
            "Best given rate": shown.get("given", ""), "Best LoRA": shown.get("lora", ""),
            "Best AdamW": shown.get("adamw", ""),
        })  # fmt: skip
    return markdown(table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--results", type=Path, required=True)
    parser.add_argument("--report", action="store_true")
    args = parser.parse_args()
    if not args.report and args.data is None:
        parser.error("name the folder of the data, or pass --report")
    torch.set_flush_denormal(True)
    for setting, method, rate in () if args.report else runs():
        claim = Path(tempfile.gettempdir(), "-".join(map(str, (args.results.name, *setting, method, rate))))
        try:
            with FileLock(claim, timeout=0):
                if (setting, method, rate) not in read(args.results):
                    record = {"setting": setting._asdict(), "method": method, "rate": rate}
                    line = json.dumps(record | run(setting, method, rate, args.data))
                    with args.results.open("a", encoding="utf-8") as file:
                        print(line, file=file)
        except Timeout:
            continue
    print(report(args.results))


if __name__ == "__main__":
    main()
