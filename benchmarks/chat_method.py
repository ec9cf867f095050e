"""Trains one method of `chat.py`, and prints its figures as JSON. All methods are scored by the same code."""

import json
import sys
import tempfile
from itertools import islice
from pathlib import Path
from typing import Any

import torch
import transformers

from flora_hf.app.cli.main import main as flora_hf
from flora_hf.app.recipe.callbacks.memory import TRACED_UPDATES
from flora_hf.app.recipe.callbacks.meter import Meter

Job = dict[str, Any]


def first_rows(path: str, count: int) -> list[dict[str, Any]]:
    with open(path, encoding="utf-8") as file:
        pairs = [json.loads(line) for line in islice(file, count)]
    if len(pairs) < count:
        raise SystemExit(f"{path} has {len(pairs)} rows, but {count} are needed.")
    return [
        {
            "prompt": [{"role": "user", "content": pair["question"]}],
            "completion": [{"role": "assistant", "content": pair["answer"]}],
        }
        for pair in pairs
    ]


def shared_arguments(job: Job, folder: Path) -> dict[str, Any]:
    return {
        "output_dir": str(folder / "run"), "max_steps": job["updates"], "train_sampling_strategy": "sequential",
        "learning_rate": job["learning_rate"],
        "gradient_checkpointing": job["checkpointing"], "lr_scheduler_type": "linear", "save_strategy": "no",
        "report_to": "none", "disable_tqdm": True,
    }  # fmt: skip


def load(name: Any, dtype: str = "float32") -> Any:
    return transformers.AutoModelForCausalLM.from_pretrained(name, dtype=dtype)


def train_with_recipe(job: Job, rows: list[Any], folder: Path) -> tuple[Any, dict[str, float]]:
    (file := folder / "train.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
    options = shared_arguments(job, folder) | {
        "model_name_or_path": job["model"], "train_file": file, "dtype": job["dtype"], "do_eval": False,
        "total_batch_size": job["batch_size"], "trace_memory": "is_timed" in job,
    }  # fmt: skip
    kind, _, argument = job["method"].partition(":")
    options |= {"optim_args": argument} if kind == "flora" else {"optim": "adamw_torch_fused", "lora_rank": argument}
    if kind == "single-lora":
        options["per_device_train_batch_size"] = 1
    flora_hf(["train", "chat", *(f"--{name}={value}" for name, value in options.items())])
    results = json.loads((folder / "run" / "all_results.json").read_text())
    return load(folder / "run"), {
        "peak_mib": results.get("peak_tensor_mib", 0),
        "seconds": options["total_batch_size"] / results["train_rows_per_second"],
    }


def train_with_trl(job: Job, rows: list[Any], folder: Path) -> tuple[Any, dict[str, float]]:
    import datasets
    import peft
    import trl

    rank = int(job["method"].partition(":")[2] or 0)
    args = trl.SFTConfig(
        **shared_arguments(job, folder),
        per_device_train_batch_size=job["batch_size"],
        bf16=job["dtype"] == "bfloat16",
        use_cpu=not torch.accelerator.is_available(),
    )
    lora = (
        peft.LoraConfig(r=rank, lora_alpha=rank, target_modules="all-linear", task_type="CAUSAL_LM") if rank else None
    )
    trainer = trl.SFTTrainer(
        load(job["model"], job["dtype"] if rank else "float32"),  # bfloat16 weights would round AdamW's steps away
        args,
        train_dataset=datasets.Dataset.from_list(rows),
        peft_config=lora,
        callbacks=[meter := Meter(trace_memory="is_timed" in job)],
    )
    trainer.train()
    (trainer.model.float().merge_and_unload() if rank else trainer.model).save_pretrained(folder / "model")
    return load(folder / "model"), {
        "peak_mib": meter.figures(trainer.accelerator).get("peak_tensor_mib", 0),
        "seconds": meter.seconds / (job["updates"] - TRACED_UPDATES),
    }


@torch.no_grad()
def held_out_loss(model: Any, job: Job) -> float:
    """Return the mean loss over the tokens of the answers, including each answer's end token, in float32."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(job["model"])
    model.eval().to(torch.accelerator.current_accelerator(check_available=True) or "cpu")
    losses = []
    for row in first_rows(job["validation_file"], job["validation_rows"]):
        prompt = tokenizer.apply_chat_template(row["prompt"], add_generation_prompt=True, return_dict=False)
        answer = [*tokenizer.encode(row["completion"][0]["content"], add_special_tokens=False), tokenizer.eos_token_id]
        ids = torch.tensor([prompt + answer], device=model.device)
        logits = model(ids[:, :-1], logits_to_keep=len(answer)).logits[0].float()
        losses.append(torch.nn.functional.cross_entropy(logits, ids[0, len(prompt) :], reduction="none"))
    return torch.cat(losses).mean().item()


def measure(job: Job) -> dict[str, Any]:
    transformers.set_seed(42)
    rows = first_rows(job["train_file"], job["updates"] * job["batch_size"])
    with tempfile.TemporaryDirectory() as folder:
        if job["method"] == "untrained":
            model = load(job["model"])
            figures = {"weights_mib": model.num_parameters() * getattr(torch, job["dtype"]).itemsize / 2**20}
        else:
            train = train_with_trl if job["method"].startswith("sft") else train_with_recipe
            model, figures = train(job, rows, Path(folder))
        if "is_timed" not in job:
            figures["loss"] = held_out_loss(model, job)
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else model.device.type
    device = f"a CPU with {torch.get_num_threads()} threads" if device == "cpu" else device
    return {name: round(value, 6) for name, value in figures.items()} | {"device": device}


if __name__ == "__main__":
    print(json.dumps(measure(json.loads(sys.argv[1]))))
