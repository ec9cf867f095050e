"""Small fine-tuning tasks for `learning_rates.py`."""

import json
import random
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM, AutoTokenizer

Row = dict[str, list[int]]
BLOCK = 128


class Data(NamedTuple):
    train: list[Row]
    scored: list[Row]


def read(path: Path) -> list[Any]:
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def german(tokenizer: Any, folder: Path, split: str) -> list[Row]:
    text = "\n".join(row["translation"]["de"] for row in read(folder / "iwslt17-de-en" / f"{split}.jsonl"))
    ids = tokenizer(text, verbose=False).input_ids
    blocks = (ids[start : start + BLOCK] for start in range(0, len(ids) - BLOCK + 1, BLOCK))
    return [{"input_ids": block, "labels": block} for block in blocks]


def answered(tokenizer: Any, pairs: list[tuple[str, str]], longest: int) -> list[Row]:
    rows = []
    for prompt, answer in pairs:
        start, end = tokenizer(prompt).input_ids, [*tokenizer(f" {answer}").input_ids, tokenizer.eos_token_id]
        rows.append({"input_ids": start + end, "labels": [-100] * len(start) + end})
    return [row for row in rows if len(row["labels"]) <= longest]


def translation(tokenizer: Any, folder: Path, split: str) -> list[Row]:
    rows = [row["translation"] for row in read(folder / "iwslt17-de-en" / f"{split}.jsonl")]
    return answered(tokenizer, [(f"German: {row['de']}\nEnglish:", row["en"]) for row in rows], BLOCK // 2)


def xsum(tokenizer: Any, folder: Path, split: str) -> list[Row]:
    return [
        {
            "input_ids": tokenizer(f"summarize: {row['document']}", truncation=True, max_length=96).input_ids,
            "labels": tokenizer(row["summary"], truncation=True, max_length=40).input_ids,
        }
        for row in read(folder / "xsum" / f"{split}.jsonl")
    ]


TASKS: dict[str, Callable[[Any, Path, str], list[Row]]] = {task.__name__: task for task in (german, translation, xsum)}


def load(name: str, task: str, folder: Path, split: str, rows: int, scored: int, seed: int) -> tuple[Any, Data]:
    """The model, `rows` training rows that `seed` draws, and the first `scored` rows of `split`."""
    tokenizer, config = AutoTokenizer.from_pretrained(name), AutoConfig.from_pretrained(name)
    kind = AutoModelForSeq2SeqLM if config.is_encoder_decoder else AutoModelForCausalLM
    model: Any = kind.from_pretrained(name, dtype=torch.float32)
    train = random.Random(seed).sample(TASKS[task](tokenizer, folder, "train"), rows)
    return model, Data(train, TASKS[task](tokenizer, folder, split)[:scored])


def prune(model: Any, data: Data) -> Data:
    """Keep only the tokens in use, which is faster. A head that trains would then lack the tokens to make rarer."""
    used = sorted({token for part in data for row in part for token in row["input_ids"]})
    tables = {module.weight for module in (model.get_input_embeddings(), model.get_output_embeddings())}
    for table in tables:
        table.data[: len(used)] = table.data[used]
    model.resize_token_embeddings(len(used))
    place = {token: index for index, token in enumerate(used)}
    renamed = ([{key: [place[token] for token in ids] for key, ids in row.items()} for row in part] for part in data)
    return Data(*renamed)


def collate(rows: list[Row]) -> dict[str, torch.Tensor]:
    def padded(lists: list[list[int]], value: int) -> torch.Tensor:
        return torch.nn.utils.rnn.pad_sequence([*map(torch.tensor, lists)], batch_first=True, padding_value=value)

    inputs = [row["input_ids"] for row in rows]
    return {
        "input_ids": padded(inputs, 0),
        "attention_mask": padded([[1] * len(ids) for ids in inputs], 0),
        "labels": padded([row["labels"] for row in rows], -100),
    }


@torch.no_grad()
def loss_of(model: Any, rows: list[Row]) -> float:
    """The mean over all learned tokens."""
    batches = [collate(rows[start : start + 8]) for start in range(0, len(rows), 8)]
    counts = [int((batch["labels"] != -100).sum()) for batch in batches]
    losses = [float(model.eval()(**batch).loss) for batch in batches]
    return sum(count * loss for count, loss in zip(counts, losses, strict=True)) / sum(counts)
