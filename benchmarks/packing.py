"""What packing saves on chat files, by the planner: micro-batches in an update, and bytes across the bus."""

import argparse

import numpy as np
import torch
import transformers

from flora_hf.app.models.configs import load_model_config
from flora_hf.app.plan import batches
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.predict import build_without_weights
from flora_hf.app.plan.search import Search
from flora_hf.app.plan.setting import command_line
from flora_hf.app.plan.workload import Workload
from flora_hf.app.tasks.chat.task import Chat
from flora_hf.messages import format_bytes, parse_size

ROWS = 16


def lengths_of(file: str, tokenizer: str) -> np.ndarray:
    task = Chat(Chat.Options(train_file=file), Chat.load_processor(tokenizer), load_model_config(tokenizer))
    task.logs_example = False
    return task.load_splits(["train"], 0)["train"].lengths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="only its config is read")
    parser.add_argument("files", nargs="+")
    parser.add_argument("--tokenizer", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--tokens", type=int, default=4096, help="the room in a micro-batch, for the first table")
    parser.add_argument("--memory", type=parse_size, default="8GiB")
    parser.add_argument("--host-memory", type=parse_size, default="32GiB")
    args = parser.parse_args()
    transformers.logging.set_verbosity_error()
    files = {file: lengths_of(file, args.tokenizer) for file in args.files}
    lengths, padded = np.concatenate(list(files.values())), batches.possible_splits(ROWS)
    print("| File | Mean row | Longest row | Padded micro-batches | Packed |\n| --- | ---: | ---: | ---: | ---: |")
    for file, own in (files | {"together": lengths}).items():
        fitting = next(split for split in padded if split.tokens(own.max()) <= args.tokens)
        packed = batches.packed_split(padded[0], own, args.tokens).packing.micro_batches
        print(f"| {file} | {own.mean():.0f} | {own.max():,} | {fitting.accumulation} | {packed} |", flush=True)
    model, longest = build_without_weights(load_model_config(args.model), torch.bfloat16), int(lengths.max())
    for splits in (padded, batches.packed_splits(padded[0], lengths, longest)):
        search = Search(model, Workload(1, longest, longest, False, "gpu"), splits, args.memory, args.host_memory)
        best = search.best(Method.flora())
        print(f"{format_bytes(best.offloading.bus_bytes)} cross the bus with {command_line(best.options)}", flush=True)


if __name__ == "__main__":
    main()
