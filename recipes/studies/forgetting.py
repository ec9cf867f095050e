"""What the best trial of each method in a GSM8K sweep scores on the test split, and what it forgets of web text.

python recipes/studies/forgetting.py outputs/gsm8k/gsm8k.jsonl outputs/gsm8k test.jsonl c4.jsonl --json forgetting.json
"""

import argparse
import json
from itertools import islice
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from flora_hf.recipe.output import RUN_FILE
from flora_hf.studies.job import method_folder
from flora_hf.studies.results import Results


def read(path: Path, count: int) -> list[dict[str, str]]:
    with path.open(encoding="utf-8") as file:
        return [json.loads(line) for line in islice(file, count)]


@torch.no_grad()
def mean_loss(model: torch.nn.Module, rows: list[tuple[list[int], list[int]]]) -> float:
    """Over the tokens of each row's second part."""
    total = 0.0
    for given, scored in rows:
        logits = model(torch.tensor([given + scored[:-1]]), logits_to_keep=len(scored)).logits[0]
        total += torch.nn.functional.cross_entropy(logits, torch.tensor(scored), reduction="sum").item()
    return total / sum(len(scored) for _, scored in rows)


def trained_models(results: Results, root: Path) -> dict[str, str]:
    models = {"Untrained": results.records[0].settings["model_name_or_path"]}
    for method in results.methods:
        if best := results.best_trial(method):
            for run in method_folder(root, method).glob(f"*/{RUN_FILE}"):
                settings = json.loads(run.read_text(encoding="utf-8"))["settings"]
                if all(settings[name] == best.settings[name] for name in ("learning_rate", "seed")):
                    models[method.name] = str(run.parent)
    return models


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("results", "output_dir", "test_file", "text_file"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--rows", type=int, default=24, help="of each file; a text is cut at 128 tokens")
    parser.add_argument("--json", type=Path, required=True, help="methods that it holds are not scored again")
    args = parser.parse_args()

    models = trained_models(Results.read(args.results), args.output_dir)
    tokenizer = AutoTokenizer.from_pretrained(models["Untrained"])
    answers = [
        (tokenizer.encode(row["question"] + "\n"), [*tokenizer.encode(row["answer"]), tokenizer.eos_token_id])
        for row in read(args.test_file, args.rows)
    ]
    texts = [
        (ids[:1], ids[1:128]) for ids in (tokenizer.encode(row["text"]) for row in read(args.text_file, args.rows))
    ]
    scores = json.loads(args.json.read_text(encoding="utf-8")) if args.json.exists() else {}
    for name, folder in models.items():
        if name not in scores:
            model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).eval()
            scores[name] = {"test_loss": mean_loss(model, answers), "text_loss": mean_loss(model, texts)}
            args.json.write_text(json.dumps(scores, indent=2) + "\n", encoding="utf-8")
        rise = scores[name]["text_loss"] - scores["Untrained"]["text_loss"]
        print(f"{name}: test loss {scores[name]['test_loss']:.3f}, rise on the text {rise:+.3f}")


if __name__ == "__main__":
    main()
