"""Predict each method's peak memory, without loading weights."""

import argparse
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from flora_hf.cli.parser import CommandParser
from flora_hf.messages import format_bytes

USAGE = "flora-hf plan MODEL [--memory 24GiB ...]"
_DTYPES = {"fp32": "float32", "bf16": "bfloat16", "fp16": "float16"}
_COLUMNS = ("weights", "gradients", "state", "activations", "peak")


def main(arguments: Sequence[str]) -> None:
    parser = CommandParser("flora-hf plan", description=__doc__)
    parser.add_argument("model", metavar="MODEL", help="hub name or folder; only its config is read")
    parser.add_argument("--batch-size", "--batch_size", type=_count, default=1, help="rows in a micro-batch (1)")
    parser.add_argument("--seq-len", "--seq_len", type=_count, default=512, help="tokens in a row (512)")
    parser.add_argument("--target-len", "--target_len", type=_count, help="of an encoder-decoder's target (--seq-len)")
    parser.add_argument("--dtype", choices=[*_DTYPES.values(), *_DTYPES], help="of the weights (the stored one)")
    parser.add_argument("--checkpointing", action="store_true", help="with activation checkpointing")
    parser.add_argument("--device", choices=["cpu", "gpu"], help="whose kernels to assume (this machine's)")
    parser.add_argument("--memory", type=parse_size, help="name the best setting that fits in this, such as 24GiB")
    parser.add_argument("--json", action="store_true", help="print the same for scripts, in bytes")
    args = parser.parse_args(arguments)

    import torch

    from flora_hf.plan.advice import make_plan
    from flora_hf.plan.trace import Workload

    device: Any = args.device or ("gpu" if torch.accelerator.is_available() else "cpu")
    workload = Workload(args.batch_size, args.seq_len, args.target_len or args.seq_len, args.checkpointing, device)
    plan = make_plan(args.model, _DTYPES.get(args.dtype, args.dtype), workload, args.memory)
    print(json.dumps(plan, indent=2) if args.json else describe(plan))


def parse_size(text: str) -> int:
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt])(ib|b)?\s*", text.lower())
    if not match or not float(match[1]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size. Write it as 24GiB, 16GB or 800MiB.")
    return round(float(match[1]) * (1000 if match[3] == "b" else 1024) ** (" kmgt".index(match[2])))


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= 2**20:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to {2**20}.")
    return int(text)


def describe(plan: Mapping[str, Any]) -> str:
    lines = [
        f"{plan['model']}: {plan['parameters']:,} parameters in {plan['dtype']}, batches of {plan['batch_size']} x "
        f"{plan['seq_len']} tokens{', checkpointing' * plan['checkpointing']}, on a {plan['device'].upper()}",
        "",
        f"{'method':32}" + "".join(f"{column:>13}" for column in _COLUMNS),
    ]
    for row in plan["methods"]:
        lines.append(f"{row['method']:32}" + "".join(f"{format_bytes(row[column]):>13}" for column in _COLUMNS))
    lines += ["", "These are tensors alone, with gradient accumulation. The runtime and its allocator need room too."]
    if "memory" not in plan:
        return "\n".join(lines)
    limit, best = format_bytes(plan["memory"]), plan["best"]
    if best is None:
        lines.append(
            f"\nNothing fits in {limit}. The smallest ({plan['smallest']['flags']}) is "
            f"{format_bytes(plan['short_by'])} over. Try a smaller --batch-size, --seq-len or --dtype, or FSDP2."
        )
    else:
        spare = format_bytes(plan["memory"] - best["peak"])
        lines.append(
            f"\nThe best that fits in {limit} is {best['method']}, with {spare} to spare:\n\n  {best['flags']}"
        )
    return "\n".join(lines)
