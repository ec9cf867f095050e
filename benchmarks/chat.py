"""`flora-hf train chat` beside TRL's SFT on GSM8K: held-out loss, peak memory and time, on this machine's device.

Each method trains at three learning rates, in fresh processes, on the same rows in the same order. A short run of each,
with nothing beside it, gives its memory and time. Repeat the command to resume.
The results go into one file, and the README's table and plot are made from that file.
"""

import argparse
import hashlib
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from flora_hf.app.files.writing import write_atomically, write_json

ROOT = Path(__file__).parents[1]
FORMAT_VERSION = 2
RATE_FACTORS = 0.5, 1, 2  # of each method's middle learning rate
TIMED_UPDATES = 7  # the first two of these are traced for memory instead
RESULTS, PLOT = ROOT / "benchmarks" / "results" / "chat.json", ROOT / "docs" / "chat.png"
BLOCK = re.compile(r"(?<=<!-- benchmark: chat -->\n).*?(?=<!-- /benchmark -->)", re.DOTALL)
TITLES = {
    "sft-adamw": "TRL's SFT, AdamW",
    "sft-lora:32": "TRL's SFT, LoRA, rank 32",
    "single-lora:32": "LoRA, rank 32, a row at a time",
    "packed-lora:32": "LoRA, rank 32, packed by flora-hf",
    "flora:": "FLORA, rank 256 (the defaults)",
    "flora:rank=32,embeddings=true": "FLORA, rank 32, embeddings=true",
}
# These make the updates of another method, without padding and with the model's own loss, so they are only timed.
SAME_UPDATES = {"single-lora:32": "sft-lora:32", "packed-lora:32": "sft-lora:32"}


def parser() -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--train-file", type=Path, required=True, help="JSON Lines with `question` and `answer`")
    flags.add_argument("--validation-file", type=Path, required=True, help="the same")
    flags.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    flags.add_argument("--updates", type=int, default=40)
    flags.add_argument("--batch-size", type=int, default=4, help="rows in an update")
    flags.add_argument("--validation-rows", type=int, default=64)
    flags.add_argument("--dtype", default="bfloat16", choices=["float32", "bfloat16"])
    flags.add_argument("--checkpointing", action="store_true")
    flags.add_argument("--adamw-rate", type=float, default=1e-4, help="AdamW's middle learning rate")
    flags.add_argument("--flora-rate", type=float, default=2e-4, help="FLORA's middle learning rate")
    flags.add_argument("--lora-rate", type=float, default=2e-3, help="LoRA's middle learning rate")
    flags.add_argument("--jobs", type=int, default=1, help="runs for the loss at a time, each with one thread")
    flags.add_argument("--json", type=Path, default=RESULTS, help="delete it to measure again")
    flags.add_argument("--plot", type=Path, default=PLOT)
    flags.add_argument("--readme", type=Path, default=ROOT / "README.md")
    return flags


def rates_of(method: str, settings: dict[str, Any]) -> list[float]:
    middle = settings[f"{method.partition(':')[0].rpartition('-')[2]}_rate"]
    return [float(f"{factor * middle:g}") for factor in RATE_FACTORS]


def measure(method: str, args: argparse.Namespace, threads: int | None = None, **job: Any) -> dict[str, Any]:
    text = json.dumps({**vars(args), "method": method, **job}, default=str)
    command = [sys.executable, str(Path(__file__).with_name("chat_method.py")), text]
    variables = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    done = subprocess.run(command, capture_output=True, text=True, env=variables)
    if done.returncode:
        raise SystemExit(f"{method} failed. Repeat the command to go on from there.\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def markdown(record: dict[str, Any], plot_link: str) -> str:
    settings, results = record["settings"], record["results"]
    ours, untrained = results["flora:"], results["untrained"]
    lines = [
        f"Each method trained {settings['model'].rpartition('/')[2]} on the same {settings['updates']} steps of "
        f"{settings['batch_size']} rows of GSM8K, on {ours['device']}, in {settings['dtype']} and "
        f"with{'' if settings['checkpointing'] else 'out'} checkpointing. The loss is that of "
        f"{settings['validation_rows']} held-out answers, from one seed, and was {untrained['loss']:.3f} before "
        f"training. Memory is the peak of tensors, of which the weights take {untrained['weights_mib']:,.0f} MiB.",
        "",
        "| Method | Three learning rates | Held-out loss at each | Peak memory, MiB | Seconds per step |",
        "| --- | ---: | ---: | ---: | ---: |",
    ]
    for method, title in TITLES.items():
        row, rates = results[method], [f"{rate:g}" for rate in rates_of(method, settings)]
        losses = [row["losses"][rate] for rate in rates if method not in SAME_UPDATES]
        shown = ", ".join(f"**{loss:.3f}**" if loss == min(losses) else f"{loss:.3f}" for loss in losses)
        rates, shown = (rates, shown) if losses else ([], "the same updates")
        lines.append(f"| {title} | {', '.join(rates)} | {shown} | {row['peak_mib']:,.0f} | {row['seconds']:.1f} |")
    if "CPU" in ours["device"]:
        lines += [
            "",
            "On a CPU, TRL's loss falls back from its Triton kernel to a slower and larger one, and its rows are "
            "padded. So compare FLORA with the other two rows of LoRA, which have neither cost.",
        ]
    return "\n".join(["", *lines, "", f"![Loss, memory and time of each method]({plot_link})", "", ""])


def plot(results: dict[str, dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9.5, 2.9), layout="constrained")
    methods = list(reversed(TITLES))
    losses = {method: min(results[SAME_UPDATES.get(method, method)]["losses"].values()) for method in methods}
    results = {method: results[method] | {"loss": losses[method]} for method in methods}
    colours = ["tab:green" if method.startswith("flora") else "gray" for method in methods]
    panels = {
        "loss": ("Best held-out loss", "{:.3f}"), "peak_mib": ("Peak memory, MiB", "{:,.0f}"),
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
    if not BLOCK.search(args.readme.read_text(encoding="utf-8")):
        raise SystemExit(f"{args.readme} lacks the lines <!-- benchmark: chat --> and <!-- /benchmark -->.")
    settings = {name: value for name, value in vars(args).items() if not isinstance(value, Path) and name != "jobs"}
    for name in ("train_file", "validation_file"):
        settings[name] = f"sha256:{hashlib.sha256(getattr(args, name).read_bytes()).hexdigest()[:16]}"
    versions = {package: version(package) for package in ("torch", "transformers", "trl", "peft")}
    record = {"format_version": FORMAT_VERSION, "settings": settings, "versions": versions}

    earlier = json.loads(args.json.read_text(encoding="utf-8")) if args.json.exists() else {}
    results = earlier["results"] if all(earlier.get(key) == value for key, value in record.items()) else {}

    def keep(method: str, figures: dict[str, Any]) -> None:
        results[method] = results.get(method, {}) | figures
        write_json(args.json, record | {"results": results})
        print(f"{method}: {figures}", file=sys.stderr)

    if "untrained" not in results:
        keep("untrained", measure("untrained", args))
    with ThreadPoolExecutor(args.jobs) as pool:
        runs = {
            pool.submit(measure, method, args, 1 if args.jobs > 1 else None, learning_rate=rate): (method, rate)
            for method in TITLES
            if method not in SAME_UPDATES
            for rate in rates_of(method, settings)
            if f"{rate:g}" not in results.get(method, {}).get("losses", {})
        }
        for run in as_completed(runs):
            method, rate = runs[run]
            keep(method, {"losses": results.get(method, {}).get("losses", {}) | {f"{rate:g}": run.result()["loss"]}})
    for method in [method for method in TITLES if "seconds" not in results.get(method, {})]:
        rate = rates_of(method, settings)[1]
        keep(method, measure(method, args, learning_rate=rate, updates=TIMED_UPDATES, is_timed=True))

    plot(results, args.plot)
    text = markdown(record | {"results": results}, Path(os.path.relpath(args.plot, args.readme.parent)).as_posix())
    write_atomically(args.readme, BLOCK.sub(lambda _: text, args.readme.read_text(encoding="utf-8")))
    print(text)


if __name__ == "__main__":
    main()
