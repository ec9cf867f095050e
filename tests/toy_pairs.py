"""Toy preferences, and DPO's loss by plain autograd with a frozen second model."""

import torch
from torch.nn.functional import cross_entropy, logsigmoid

from tests import toy_chat

SYSTEM = "Say what you are asked to say, please."


def rows(count, first=0):
    return [
        {
            "prompt": [{"role": "system", "content": SYSTEM}, {"role": "user", "content": asked}],
            "chosen": [{"role": "assistant", "content": reply}],
            "rejected": [{"role": "assistant", "content": "Say" + " it" * (number % 5)}],
        }
        for number, (asked, reply) in enumerate(toy_chat.pairs(first + count)[first:])
    ]


TRAIN, HELD_OUT = rows(8), rows(3, first=8)


def flags(folder, train=TRAIN):
    files = toy_chat.write(folder / "pairs.jsonl", train), toy_chat.write(folder / "held.jsonl", HELD_OUT)
    quick = "--total_batch_size", 4, "--max_reply_length", 2, "--learning_rate", 1e-2
    return ["--train_file", files[0], "--validation_file", files[1], *quick]


def train(model, output, *more):
    return toy_chat.train(model, output, *more, config="preference")


def log_prob(model, tokenizer, row, side):
    """Of the reply through its stop token, and the number of those tokens."""
    prompt = tokenizer.apply_chat_template(row["prompt"], add_generation_prompt=True).input_ids
    text = tokenizer.apply_chat_template(row["prompt"] + row[side], tokenize=False).removesuffix("\n")
    ids = torch.tensor(tokenizer(text, add_special_tokens=False).input_ids)
    logits = model(input_ids=ids[None]).logits[0, len(prompt) - 1 : -1]
    return -cross_entropy(logits, ids[len(prompt) :], reduction="sum"), len(logits)


def loss_and_margins(model, frozen, tokenizer, pairs, beta=0.1, sft_weight=0.0):
    margins, chosen, tokens = [], 0, 0
    for row in pairs:
        (better, count), (worse, _) = (log_prob(model, tokenizer, row, side) for side in ("chosen", "rejected"))
        with torch.no_grad():
            (before, _), (other, _) = (log_prob(frozen, tokenizer, row, side) for side in ("chosen", "rejected"))
        margins.append(beta * (better - before - worse + other))
        chosen, tokens = chosen + better, tokens + count
    return -logsigmoid(margins := torch.stack(margins)).mean() - sft_weight * chosen / tokens, margins
