"""The speed of preparing chat rows, beside a batched `datasets.map` that only applies the template and tokenizes."""

import argparse
import json
import tempfile
import time
from pathlib import Path

import datasets

from flora_hf.app.models.configs import load_model_config
from flora_hf.app.tasks.chat.task import Chat


def compare(file: str, model: str, copies: int, folder: Path) -> str:
    """Both get the file's conversations as plain messages, which differ a little in each copy."""
    tokenizer, config, copied = Chat.load_processor(model), load_model_config(model), folder / "rows.jsonl"
    reader = Chat(Chat.Options(train_file=file), tokenizer, config)
    rows = [
        {"messages": [{"role": turn["role"], "content": f"{turn['content']} {copy}"} for turn in row.content.turns]}
        for copy in range(copies)
        for row in reader.rows_in(Path(file))
    ]
    copied.write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
    dataset, task = datasets.Dataset.from_list(rows), Chat(Chat.Options(train_file=str(copied)), tokenizer, config)
    task.logs_example, datasets.config.HF_DATASETS_CACHE = False, folder
    start = time.perf_counter()
    dataset.map(lambda batch: dict(tokenizer.apply_chat_template(batch["messages"], return_dict=True)), batched=True)
    middle = time.perf_counter()
    task.load_splits(["train"], 0)
    ours = time.perf_counter() - middle
    return f"{file}: {len(rows):,} rows in {ours:.1f} s, at {(middle - start) / ours:.2f} times the speed of `map`"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="its weights are not read")
    parser.add_argument("--copies", type=int, default=4)
    args = parser.parse_args()
    for name in args.files:
        with tempfile.TemporaryDirectory() as scratch:
            print(compare(name, args.model, args.copies, Path(scratch)))
