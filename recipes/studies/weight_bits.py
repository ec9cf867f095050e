"""How much of the gain of bf16 weights do weights in 8 bits keep, and how does QLoRA compare?

    python recipes/studies/weight_bits.py DATA --results weight_bits.jsonl

DATA holds the folder iwslt17-de-en, with train.jsonl and test.jsonl. Repeat the command to resume it. Several processes
may share one result file. With --report, it prints the manual's table from that file. QLoRA needs bitsandbytes.

Only the blocks' matrices train, so that nothing in 16 bits makes up for them. All products are in fp32, since many CPUs
are slow in bf16, and the run in bf16 rounds its weights after each step as FLORA does.
"""

import argparse
import json
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import small_tasks
import torch
from filelock import FileLock, Timeout
from peft import LoraConfig, get_peft_model
from transformers import (
    AutoModelForCausalLM,
    BitsAndBytesConfig,
    PrinterCallback,
    Trainer,
    TrainerCallback,
    TrainingArguments,
    set_seed,
)

from flora_hf.app.files.markdown import markdown
from flora_hf.optim.relative import choose_relative_lr
from flora_hf.optim.rounding import round_into_, rounding_noise

MODELS = {"Pythia-31M": "EleutherAI/pythia-31m", "SmolLM2-135M": "HuggingFaceTB/SmolLM2-135M"}
LARGE_MODEL = SimpleNamespace(num_hidden_layers=64)  # as Qwen3.5-27B has
QLORA_RATE = 1e-3  # LoRA's best for both models in learning_rates.py


class Setting(NamedTuple):
    model: str
    steps: int
    rows: int  # of 128 tokens, in a step
    rank: int  # compresses about 16 times, as rank 256 does in an 8B model
    scored: int


STUDY = (
    Setting("Pythia-31M", 60, 4, 16, 96), Setting("SmolLM2-135M", 60, 2, 32, 32),
    Setting("Pythia-31M", 400, 4, 16, 96), Setting("SmolLM2-135M", 400, 1, 32, 32),
)  # fmt: skip
RATES = ("large", "default")


def runs() -> Iterator[tuple[Setting, str, str]]:
    for setting in STUDY:
        yield setting, "untrained", ""
        yield from ((setting, method, rate) for rate in RATES for method in ("bf16", "8 bits"))
    yield from ((setting, "QLoRA", "") for setting in STUDY if find_spec("bitsandbytes"))


class RoundToBfloat16(TrainerCallback):
    def on_optimizer_step(self, args: Any, state: Any, control: Any, model: Any, **kwargs: Any) -> None:
        for name, weight in model.named_parameters():
            if weight.requires_grad:
                noise = rounding_noise(f"{name}/{state.global_step}", weight.shape, weight.device)
                round_into_(torch.empty_like(weight, dtype=torch.bfloat16), weight.detach(), *noise)  # both in place


def run(setting: Setting, method: str, rate: str, folder: Path, split: str = "test", more: str = "") -> float:
    name = MODELS[setting.model]
    model, data = small_tasks.load(name, "german", folder, split, setting.steps * setting.rows, setting.scored, seed=1)
    data = small_tasks.prune(model, data)
    set_seed(1)
    model.requires_grad_(False)
    for weight in model.parameters():
        weight.copy_(weight.bfloat16())
    for module in model.base_model.modules():
        if isinstance(module, torch.nn.Linear):
            module.weight.requires_grad_()
    relative_lr = choose_relative_lr(LARGE_MODEL if rate == "large" else model.config, setting.steps)
    flora = f"rank={setting.rank},relative_lr={relative_lr},weight_bits={8 if method == '8 bits' else 16},{more}"
    options: dict[str, Any] = {"optim": "flora", "optim_args": flora}
    with tempfile.TemporaryDirectory() as output:
        if method == "QLoRA":
            model, options = with_qlora(model, setting.rank, output), {"learning_rate": QLORA_RATE}
        args = TrainingArguments(
            output, max_steps=setting.steps, per_device_train_batch_size=setting.rows, save_strategy="no", seed=1,
            use_cpu=True, disable_tqdm=True, remove_unused_columns=False, log_level="error", **options,
        )  # fmt: skip
        trainer = Trainer(
            model, args, small_tasks.collate, data.train, callbacks=[RoundToBfloat16] * (method == "bf16")
        )
        trainer.remove_callback(PrinterCallback)
        if method != "untrained":
            trainer.train()
        if method == "8 bits":  # as a user gets it
            trainer.save_model()
            model = AutoModelForCausalLM.from_pretrained(output, dtype=torch.bfloat16).float()
        return round(small_tasks.loss_of(model, data.scored), 4)


def with_qlora(model: Any, rank: int, folder: str) -> Any:
    model.save_pretrained(folder)
    nf4 = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_use_double_quant=True)
    quantized = AutoModelForCausalLM.from_pretrained(folder, quantization_config=nf4, dtype=torch.float32)
    return get_peft_model(quantized, LoraConfig(r=rank, lora_alpha=rank, target_modules="all-linear"))


def read(path: Path) -> dict[tuple[Setting, str, str], float]:
    records = small_tasks.read(path) if path.exists() else []
    return {(Setting(**one["setting"]), one["method"], one["rate"]): one["loss"] for one in records}


def report(path: Path) -> str:
    losses, table = read(path), []
    for setting, rate in ((setting, rate) for setting in sorted(STUDY) for rate in RATES):
        if (setting, "8 bits", rate) in losses and (setting, "bf16", rate) in losses:
            start, qlora = losses[setting, "untrained", ""], losses.get((setting, "QLoRA", ""))
            plain, held = (start - losses[setting, method, rate] for method in ("bf16", "8 bits"))
            table.append({
                "Model": setting.model, "Steps": str(setting.steps), "Rate": rate, "Gain in bf16": f"{plain:.3f}",
                "Gain in 8 bits": f"{held:.3f}", "Share": f"{held / plain:.1%}",
                "Gain of QLoRA": f"{start - qlora:.3f}" if qlora else "",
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
                    line = json.dumps(record | {"loss": run(setting, method, rate, args.data)})
                    with args.results.open("a", encoding="utf-8") as file:
                        print(line, file=file)
        except Timeout:
            continue
    print(report(args.results))


if __name__ == "__main__":
    main()
