"""`flora-hf train chat` beside TRL's SFT on GSM8K: held-out loss, peak memory and time, on this machine's device.

Each method trains in a fresh process, on the same rows in the same order. Repeat the command to resume.
The results go into one file, and the README's table and plot are made from that file.
"""

import argparse
import hashlib
import json
import os
import re
import subprocess
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from flora_hf.app.files.writing import write_atomically, write_json

ROOT = Path(__file__).parents[1]
FORMAT_VERSION = 1
RESULTS, PLOT = ROOT / "benchmarks" / "results" / "chat.json", ROOT / "docs" / "chat.png"
BLOCK = re.compile(r"(?<=<!-- benchmark: chat -->\n).*?(?=<!-- /benchmark -->)", re.DOTALL)
TITLES = {
    "untrained": "Untrained",
    "sft-adamw": "TRL's SFT, AdamW",
    "sft-lora:32": "TRL's SFT, LoRA, rank 32",
    "flora:": "FLORA, rank 256 (the defaults)",
    "flora:rank=32,embeddings=true": "FLORA, rank 32, embeddings=true",
}


def parser() -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--train-file", type=Path, required=True, help="JSON Lines with `question` and `answer`")
    flags.add_argument("--validation-file", type=Path, required=True, help="the same")
    flags.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    flags.add_argument("--updates", type=int, default=8, help="the first two are traced for memory, and not timed")
    flags.add_argument("--batch-size", type=int, default=2, help="rows in a micro-batch")
    flags.add_argument("--accumulation", type=int, default=2)
    flags.add_argument("--validation-rows", type=int, default=24)
    flags.add_argument("--dtype", default="float32", choices=["float32", "bfloat16"])
    flags.add_argument("--checkpointing", action="store_true")
    flags.add_argument("--adamw-rate", type=float, default=1e-4, help="AdamW's learning rate, as in the chat config")
    flags.add_argument("--lora-rate", type=float, default=1e-3, help="LoRA's learning rate")
    flags.add_argument("--json", type=Path, default=RESULTS, help="delete it to measure again")
    flags.add_argument("--plot", type=Path, default=PLOT)
    flags.add_argument("--readme", type=Path, default=ROOT / "README.md")
    return flags


def measure(method: str, args: argparse.Namespace) -> dict[str, Any]:
    job = json.dumps({**vars(args), "method": method}, default=str)
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("chat_method.py"), job], capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(f"{TITLES[method]} failed. Repeat the command to go on from there.\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def markdown(record: dict[str, Any], plot_link: str) -> str:
    settings, results = record["settings"], record["results"]
    ours, rows = results["flora:"], settings["batch_size"] * settings["accumulation"]
    lines = [
        f"Each method trained {settings['model'].rpartition('/')[2]} on the same {settings['updates']} steps of "
        f"{rows} rows of GSM8K, on {ours['device']}, in {settings['dtype']} and "
        f"with{'' if settings['checkpointing'] else 'out'} checkpointing. The loss is that of "
        f"{settings['validation_rows']} held-out answers, from one seed. Memory is "
        f"the peak of tensors, of which the weights take {results['untrained']['weights_mib']:,.0f} MiB.",
        "",
        "| Method | Learning rate | Held-out loss | Peak memory, MiB | Seconds per step |",
        "| --- | ---: | ---: | ---: | ---: |",
    ]
    for method, title in TITLES.items():
        row = results[method]
        lr = f"{row['learning_rate']:g}" if "seconds" in row else ""
        cost = f"{row['peak_mib']:,.0f} | {row['seconds']:.1f}" if "seconds" in row else " | "
        lines.append(f"| {title} | {lr} | {row['loss']:.3f} | {cost} |")
    if "CPU" in ours["device"]:
        lines += [
            "",
            "On a CPU, TRL's loss falls back from its Triton kernel to a slower and larger one, so on a GPU expect TRL "
            "to do better in time and memory than it does here.",
        ]
    return "\n".join(["", *lines, "", f"![Loss, memory and time of each method]({plot_link})", "", ""])


def plot(results: dict[str, dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9.5, 2.3), layout="constrained")
    methods = [method for method in reversed(TITLES) if method != "untrained"]
    colours = ["tab:green" if method.startswith("flora") else "gray" for method in methods]
    panels = {
        "loss": ("Held-out loss", "{:.3f}"), "peak_mib": ("Peak memory, MiB", "{:,.0f}"),
        "seconds": ("Seconds per step", "{:.1f}"),
    }  # fmt: skip
    for axes, (key, (title, form)) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
        bars = axes.barh([TITLES[method] for method in methods], [results[m][key] for m in methods], color=colours)
        axes.bar_label(bars, fmt=form, padding=3, fontsize="small")
        axes.set(title=title, xticks=[], xmargin=0.25)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    args = parser().parse_args()
    if missing := [name for name in ("trl", "peft", "matplotlib") if not find_spec(name)]:
        raise SystemExit(f"Run: pip install {' '.join(missing)}")
    if args.updates < 3:
        raise SystemExit(f"--updates {args.updates} leaves none to time. Use at least 3.")
    if not BLOCK.search(args.readme.read_text(encoding="utf-8")):
        raise SystemExit(f"{args.readme} lacks the lines <!-- benchmark: chat --> and <!-- /benchmark -->.")
    settings = {name: value for name, value in vars(args).items() if not isinstance(value, Path)}
    for name in ("train_file", "validation_file"):
        settings[name] = f"sha256:{hashlib.sha256(getattr(args, name).read_bytes()).hexdigest()[:16]}"
    versions = {package: version(package) for package in ("torch", "transformers", "trl", "peft")}
    record = {"format_version": FORMAT_VERSION, "settings": settings, "versions": versions}

    earlier = json.loads(args.json.read_text(encoding="utf-8")) if args.json.exists() else {}
    results = earlier["results"] if all(earlier.get(key) == value for key, value in record.items()) else {}
    for method in [method for method in TITLES if method not in results]:
        print(f"Measuring: {TITLES[method]}", file=sys.stderr)
        results[method] = measure(method, args)
        write_json(args.json, record | {"results": results})

    plot(results, args.plot)
    text = markdown(record | {"results": results}, Path(os.path.relpath(args.plot, args.readme.parent)).as_posix())
    write_atomically(args.readme, BLOCK.sub(lambda _: text, args.readme.read_text(encoding="utf-8")))
    print(text)


if __name__ == "__main__":
    main()
