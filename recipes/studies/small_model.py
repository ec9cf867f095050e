"""The from-scratch task that the studies share: a two-layer, byte-level Llama on English text."""

import argparse
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor

LENGTH, BATCH, VALIDATION_ROWS = 64, 4, 256


def build_model(seed: int) -> torch.nn.Module:
    torch.manual_seed(seed)
    shape = {"hidden_size": 128, "intermediate_size": 256, "num_hidden_layers": 2, "num_attention_heads": 4}
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=256, **shape))


def read_english(path: Path) -> Tensor:
    lines = path.read_text(encoding="utf-8").splitlines()
    return torch.tensor(list("\n".join(json.loads(line)["translation"]["en"] for line in lines).encode()))


def batches(text: Tensor, steps: int, seed: int) -> Iterator[Tensor]:
    starts = torch.randint(len(text) - LENGTH, (steps, BATCH, 1), generator=torch.Generator().manual_seed(seed))
    for start in starts:
        yield text[start + torch.arange(LENGTH)]


def run_study(
    name: str, train: Callable[[torch.nn.Module, Iterator[Tensor], str, float, int], None], grid: dict[str, list[float]]
) -> None:
    """Train each variant at each learning rate and seed. Runs that are in the result file are skipped."""
    parser = argparse.ArgumentParser()
    parser.add_argument("data", type=Path, help="folder with IWSLT's train.jsonl and validation.jsonl")
    parser.add_argument("--steps", type=int, default=800)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results" / f"{name}.jsonl")
    args = parser.parse_args()
    torch.set_num_threads(1)
    text = read_english(args.data / "train.jsonl")
    validation = read_english(args.data / "validation.jsonl")[: VALIDATION_ROWS * LENGTH].view(-1, LENGTH)

    def losses(**wanted: Any) -> list[float]:
        lines = args.results.read_text().splitlines() if args.results.exists() else []
        return [row["loss"] for row in map(json.loads, lines) if wanted.items() <= row.items()]

    for variant, learning_rates in grid.items():
        for lr in learning_rates:
            for seed in args.seeds:
                run = {"variant": variant, "lr": lr, "seed": seed, "steps": args.steps}
                if losses(**run):
                    continue
                model = build_model(seed)
                train(model, batches(text, args.steps, seed), variant, lr, seed)
                with torch.no_grad():
                    run["loss"] = round(model(validation, labels=validation).loss.item(), 4)
                with args.results.open("a") as results:
                    print(json.dumps(run), file=results)
        by_lr = {lr: losses(variant=variant, lr=lr, steps=args.steps) for lr in learning_rates}
        print(variant, {lr: round(sum(found) / len(found), 3) for lr, found in by_lr.items()}, flush=True)
