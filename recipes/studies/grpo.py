"""Whether FLORA's update rules learn under TRL's GRPO, beside AdamW. The task is to continue three numbers.

python recipes/studies/grpo.py --json F

Repeat the command to resume.
"""

import argparse
import json
import random
import re
import tempfile
from pathlib import Path
from statistics import fmean
from typing import Any

import datasets
import torch
import trl
from transformers import AutoModelForCausalLM, AutoTokenizer, set_seed

import flora_hf  # noqa: F401
from flora_hf.app.files.markdown import markdown
from flora_hf.app.files.writing import write_json

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
METHODS: dict[str, dict[str, str]] = {
    "AdamW": {"optim": "adamw_torch_fused"},
    "FLORA": {"optim": "flora"},
    "FLORA, the paper's rule": {"optim": "flora", "optim_args": "update=adafactor"},
}
RATES = 1e-5, 5e-5
STEPS, PROMPTS, GENERATIONS, REPLY_TOKENS = 30, 2, 8, 4
HELD_OUT, SAMPLES = 64, 4  # sequences, and sampled replies to each


def sequences() -> list[dict[str, Any]]:
    rows = [
        {"prompt": f"{first}, {first + step}, {first + 2 * step},", "answer": first + 3 * step}
        for first in range(1, 60)
        for step in range(1, 5)
    ]
    random.Random(0).shuffle(rows)
    return rows


def is_right(completions: list[str], answer: list[int], **_: Any) -> list[float]:
    """The reply must begin with the next number."""
    return [float(bool(re.match(rf"\s*{own}(?!\d)", text))) for text, own in zip(completions, answer, strict=True)]


def share_right(model: Any, tokenizer: Any) -> float:
    """Of replies that are sampled from the model's own distribution, as in training."""
    rows = sequences()[:HELD_OUT] * SAMPLES
    inputs = tokenizer([row["prompt"] for row in rows], padding=True, padding_side="left", return_tensors="pt")
    set_seed(0)
    sampling = {"do_sample": True, "temperature": 1.0, "top_k": 0, "top_p": 1.0, "use_cache": True}
    ids = model.eval().generate(**inputs.to(model.device), **sampling, max_new_tokens=REPLY_TOKENS)
    replies = tokenizer.batch_decode(ids[:, inputs.input_ids.shape[1] :], skip_special_tokens=True)
    return fmean(is_right(replies, [row["answer"] for row in rows]))


def train(method: str, rate: float) -> dict[str, Any]:
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype="float32")  # bfloat16 would round AdamW's steps away
    with tempfile.TemporaryDirectory() as folder:
        args = trl.GRPOConfig(
            folder, **METHODS[method], learning_rate=rate, max_steps=STEPS, num_generations=GENERATIONS,
            per_device_train_batch_size=PROMPTS * GENERATIONS, max_completion_length=REPLY_TOKENS, bf16=False,
            gradient_checkpointing=False, use_cpu=not torch.accelerator.is_available(), logging_steps=10,
            save_strategy="no", report_to="none", disable_tqdm=True,
        )  # fmt: skip
        trainer = trl.GRPOTrainer(
            model, is_right, args, train_dataset=datasets.Dataset.from_list(sequences()[HELD_OUT:])
        )
        trainer.train()
    rewards = [round(entry["reward"], 4) for entry in trainer.state.log_history if "reward" in entry]
    return {"right": share_right(model, trainer.processing_class), "rewards": rewards}


def table(results: dict[str, Any]) -> str:
    rows = [
        {"Method": method} | {f"At {rate:g}": f"{results[f'{method} at {rate:g}']['right']:.0%}" for rate in RATES}
        for method in METHODS
    ]
    return markdown(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, required=True)
    path = parser.parse_args().json
    results = json.loads(path.read_bytes()) if path.exists() else {}
    if "Untrained" not in results:
        model = AutoModelForCausalLM.from_pretrained(MODEL, dtype="float32")
        results["Untrained"] = {"right": share_right(model, AutoTokenizer.from_pretrained(MODEL))}
        write_json(path, results)
    for rate in RATES:
        for method in METHODS:
            if (name := f"{method} at {rate:g}") not in results:
                results[name] = train(method, rate)
                write_json(path, results)
    print(f"Untrained: {results['Untrained']['right']:.0%}\n\n{table(results)}")


if __name__ == "__main__":
    main()
