"""Predict each method's peak memory, without loading weights."""

import argparse
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from flora_hf.app.cli.parser import CommandParser
from flora_hf.app.recipe.settings.options import USUAL_BATCH_SIZE
from flora_hf.messages import format_bytes, parse_size

USAGE = "flora-hf plan MODEL [--memory 24GiB ...]"
_DTYPES = {"fp32": "float32", "bf16": "bfloat16", "fp16": "float16"}
_COLUMNS = ("weights", "gradients", "state", "activations", "peak")
_IN_8_BITS = "The weights are stored in 8 bits while they train. --weight-bits 16 plans without that."

Entry = Mapping[str, Any]  # one of the plan's settings, as `--json` prints it


def main(arguments: Sequence[str]) -> None:
    args = _parser().parse_args(arguments)

    from flora_hf.app.objectives.base import Objective
    from flora_hf.app.objectives.dpo import Dpo
    from flora_hf.app.plan.advice import make_plan
    from flora_hf.app.plan.batches import possible_splits
    from flora_hf.app.plan.workload import RowImages, Workload, this_device

    if args.capability and args.device in ("cpu", "mps"):
        raise ValueError("--capability describes an NVIDIA GPU. Drop it, or use --device gpu.")
    if args.train_vision and not args.image_tokens:
        raise ValueError("--train-vision is for rows with images. Say how many tokens those have, with --image-tokens.")
    sides = 1 + args.pairs
    workload = Workload(
        batch_size=1,
        seq_len=(length := (args.seq_len + (args.image_tokens or 0)) * sides),
        target_len=args.target_len or length,
        objective=Dpo if args.pairs else Objective,
        checkpointing=args.checkpointing or args.host_checkpoints,
        device=args.device or ("gpu" if args.capability else this_device()),
        autocast=_DTYPES.get(args.autocast, args.autocast),
        host_checkpoints=args.host_checkpoints,
        capability=args.capability,
        images=RowImages(args.image_tokens * sides, args.train_vision) if args.image_tokens else None,
    )
    splits = possible_splits(USUAL_BATCH_SIZE, args.batch_size or (args.accumulation and 1), args.accumulation)
    dtype = _DTYPES.get(args.dtype, args.dtype)
    plan = make_plan(args.model, dtype, workload, splits, args.memory, args.host_memory, args.weight_bits, args.json)
    print(json.dumps(plan, indent=2) if args.json else describe(plan))


def _parser() -> CommandParser:
    parser = CommandParser("flora-hf plan", description=__doc__)
    add = parser.add_argument
    add("model", metavar="MODEL", help="hub name or folder; only its config is read")
    add("--batch-size", "--batch_size", type=_count, help="rows in a micro-batch (1, and --memory may raise it)")
    add("--accumulation", type=_count, help="micro-batches in an update (enough for chat's batch size)")
    add("--seq-len", "--seq_len", type=_count, default=512, help="tokens in a row (512)")
    add("--target-len", "--target_len", type=_count, help="of an encoder-decoder's target (--seq-len)")
    add("--image-tokens", "--image_tokens", type=_count, help="of the images in a row, on top of --seq-len")
    add("--train-vision", "--train_vision", action="store_true", help="with images, the vision tower trains too")
    add("--pairs", action="store_true", help="for `train preference`, with --seq-len tokens on each side of a pair")
    add("--dtype", choices=[*_DTYPES.values(), *_DTYPES], help="of the weights (the stored one)")
    add("--weight-bits", "--weight_bits", type=int, choices=[8, 16], help="FLORA's (8 only where 16 do not fit)")
    add("--autocast", choices=["bfloat16", "float16", "bf16", "fp16"], help="as the Trainer's --bf16 or --fp16")
    add("--checkpointing", action="store_true", help="with activation checkpointing")
    add("--host-checkpoints", "--host_checkpoints", action="store_true", help="and the checkpoints on the host")
    add("--device", choices=["cpu", "gpu", "mps"], help="whose kernels to assume; mps is a Mac (this machine's)")
    add("--capability", type=_capability, help="of the GPU, such as 7.5 for a T4 (this machine's, or 8.6)")
    add("--memory", type=_size, help="name the best setting that fits in this, such as 24GiB")
    add("--host-memory", "--host_memory", type=_size, help="let weights go to the host, which has this much")
    add("--json", action="store_true", help="print the same for scripts, in bytes")
    return parser


def _size(text: str) -> int:
    try:
        return parse_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= 2**20:
        raise argparse.ArgumentTypeError(f"{text!r} is not an integer from 1 to {2**20}.")
    return int(text)


def _capability(text: str) -> float:
    if not re.fullmatch(r"([5-9]|1\d)(\.\d)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a compute capability. Write it as 7.5 or 8.9.")
    return float(text)


def describe(plan: Mapping[str, Any]) -> str:
    best = plan.get("best")
    named = best or plan.get("smallest")
    rows = [*plan["methods"], *([named] if named and named not in plan["methods"] else [])]
    titles = [("* " if row == best else "  ") + _title(row, plan) for row in rows]
    width = max(map(len, titles))
    lines = [_heading(plan), "", "  method".ljust(width) + "".join(f"{column:>13}" for column in _COLUMNS)]
    for title, row in zip(titles, rows, strict=True):
        lines.append(title.ljust(width) + "".join(f"{format_bytes(row[column]):>13}" for column in _COLUMNS))
    lines += ["", "These are tensors alone, with gradient accumulation. The runtime and its allocator need memory too."]
    if not plan["methods"]:
        lines.append(
            "The weights as they are take more than --memory, so the other methods are only listed without it."
        )
    if slow := [row["method"] for row in rows if row["keeps_scores"]]:
        lines.append(
            f"With {', '.join(dict.fromkeys(slow))}, attention falls back on the kernel that keeps every score. "
            + (
                "A Mac has no other."
                if plan["device"] == "mps"
                else "16 bits avoid that on most GPUs: try --dtype or --autocast."
            )
        )
    if named:
        return "\n".join([*lines, "", *_verdict(plan, named)])
    shown = next((row for row in rows if "offloading" in row or row["host_checkpoints"]), None)
    return "\n".join([*lines, *(_elsewhere(shown) if shown else [])])


def _heading(plan: Mapping[str, Any]) -> str:
    device = "Mac" if plan["device"] == "mps" else plan["device"].upper()
    extras = f", autocast to {plan['autocast']}" * bool(plan["autocast"]) + ", checkpointing" * plan["checkpointing"]
    images = f", {plan['images']['tokens']} of them for images" if plan.get("images") else ""
    return (
        f"{plan['model']}: {plan['parameters']:,} parameters in {plan['dtype']}, batches of {plan['batch_size']} x "
        f"{plan['seq_len']} tokens{images}{extras}{' to the host' * plan['host_checkpoints']}, on a {device}"
    )


def _title(row: Entry, plan: Mapping[str, Any]) -> str:
    """The method's name, with whatever sets this row apart from the heading."""
    if row["host_checkpoints"] and not plan["host_checkpoints"]:
        extra = " + host checkpoints"
    else:
        extra = " + checkpointing" * (row["checkpointing"] and not plan["checkpointing"])
    if "every_n_layers" in row:
        extra += f" 1 layer in {row['every_n_layers']}"
    extra += f" + batches of {row['batch_size']}" * (row["batch_size"] != plan["batch_size"])
    return row["method"] + extra + " + offloading" * ("offloading" in row)


def _elsewhere(row: Entry) -> list[str]:
    """Sentences about what this setting keeps outside the device."""
    lines = [f"The checkpoints take {format_bytes(size)} on the host."] if (size := row["host_checkpoints"]) else []
    if offloading := row.get("offloading"):
        lines.append(offloading["summary"])
        if offloading["least_peak"] < row["peak"]:
            lines.append(f"With every matrix offloaded, the peak would be {format_bytes(offloading['least_peak'])}.")
    return lines


def _verdict(plan: Mapping[str, Any], row: Entry) -> list[str]:
    limit = f"{format_bytes(plan['memory'])}, of which tensors may take {format_bytes(plan['usable'])}"
    if not plan["fits"]:
        offloading = "" if "host_memory" in plan else " --host-memory to offload weights,"
        over = f"is {format_bytes(plan['short_by'])} over" if plan["short_by"] else "needs more --host-memory"
        return [
            f"Nothing fits in {limit}. The smallest, {_title(row, plan)}, {over}. "
            f"Try{offloading} a smaller --batch-size, --seq-len or --dtype, or FSDP2."
        ]
    own, config = None if plan["train"] == row else plan["train"], "preference" if plan.get("pairs") else "chat"
    return [
        f"The best that fits in {limit}, is marked *. It leaves {format_bytes(plan['usable'] - row['peak'])} of that.",
        *[_IN_8_BITS] * ("weight_bits=8" in row["method"]),
        *_elsewhere(row),
        f"For {'pairs' if plan.get('pairs') else 'rows'} of up to {plan['seq_len']} tokens, give `flora-hf train`:",
        "",
        f"  {row['flags']}",
        *(["", f"With --memory alone, `flora-hf train {config}` chooses:", "", f"  {own['flags']}"] if own else []),
    ]
