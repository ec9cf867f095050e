"""What each method of a SmolLM2 sweep forgets of web text, and with `--answers` its loss on GSM8K's test split.

python recipes/studies/forgetting.py outputs/gsm8k/gsm8k.jsonl outputs/gsm8k c4.jsonl --answers test.jsonl --json F
"""

import argparse
import json
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from statistics import fmean

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from flora_hf.app.files.markdown import markdown
from flora_hf.app.recipe.folder.record import RUN_FILE
from flora_hf.app.studies.job import method_folder
from flora_hf.app.studies.results import Results

Scores = dict[str, dict[str, dict[str, float]]]  # by method, seed and name


def read(path: Path, count: int) -> list[dict[str, str]]:
    with path.open(encoding="utf-8") as file:
        return [json.loads(line) for line in islice(file, count)]


@torch.no_grad()
def mean_loss(model: torch.nn.Module, rows: list[tuple[list[int], list[int]]]) -> float:
    """Return the mean loss over the tokens of each row's second part, given its first."""
    total = 0.0
    for given, scored in rows:
        logits = model(torch.tensor([given + scored[:-1]]), logits_to_keep=len(scored)).logits[0].float()
        total += torch.nn.functional.cross_entropy(logits, torch.tensor(scored), reduction="sum").item()
    return total / sum(len(scored) for _, scored in rows)


def final_models(results: Results, root: Path) -> Iterator[tuple[str, int, str]]:
    """Yield the method, the seed and the path of each model that is still on the disk."""
    for record in (record for record in results.records if record.stage == "final" and record.status == "finished"):
        method = next(method for method in results.methods if method.name == record.method)
        if not record.settings["do_train"]:
            yield method.title or method.name, record.seed, record.settings["model_name_or_path"]
            continue
        for run in method_folder(root, method).glob(f"*/{RUN_FILE}"):
            settings = json.loads(run.read_text(encoding="utf-8"))["settings"]
            if all(settings[name] == record.settings[name] for name in ("learning_rate", "seed")):
                yield method.title or method.name, record.seed, str(run.parent)


def table(scores: Scores) -> str:
    """Tabulate each method's mean test loss, and how far its loss on web text rose above that of `Untrained`."""
    before, rows = scores["Untrained"]["0"]["text_loss"], []
    for method, seeds in scores.items():
        rises = [score["text_loss"] - before for score in seeds.values()]
        tests = [score["test_loss"] for score in seeds.values() if "test_loss" in score]
        row = {"Method": method, "Test loss": f"{fmean(tests):.3f}" if tests else ""}
        if method != "Untrained":
            row |= {"Rise on C4": f"{fmean(rises):+.3f}", "Over the seeds": f"{min(rises):+.3f} to {max(rises):+.3f}"}
        rows.append(row)
    return markdown(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("results", "output_dir", "text_file"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--answers", type=Path, help="rows of GSM8K")
    parser.add_argument("--rows", type=int, default=24, help="of each file; a text is cut at 128 tokens")
    parser.add_argument("--json", type=Path, required=True, help="runs that it holds are not scored again")
    args = parser.parse_args()

    results = Results.read(args.results)
    tokenizer = AutoTokenizer.from_pretrained(results.records[0].settings["model_name_or_path"])
    texts = (tokenizer.encode(row["text"]) for row in read(args.text_file, args.rows))
    samples = {"text_loss": [(ids[:1], ids[1:128]) for ids in texts]}
    if args.answers:
        samples["test_loss"] = [
            (tokenizer.encode(row["question"] + "\n"), [*tokenizer.encode(row["answer"]), tokenizer.eos_token_id])
            for row in read(args.answers, args.rows)
        ]
    scores = json.loads(args.json.read_text(encoding="utf-8")) if args.json.exists() else {}
    for method, seed, path in final_models(results, args.output_dir):
        if str(seed) not in scores.setdefault(method, {}):
            model = AutoModelForCausalLM.from_pretrained(path, dtype=torch.float32).eval()
            scores[method][str(seed)] = {name: mean_loss(model, rows) for name, rows in samples.items()}
            args.json.write_text(json.dumps(scores, indent=2) + "\n", encoding="utf-8")
        print(f"{method}, seed {seed}:", *(f"{name} {loss:.3f}" for name, loss in scores[method][str(seed)].items()))
    if "Untrained" in scores:
        print(f"\n{table(scores)}")


if __name__ == "__main__":
    main()
