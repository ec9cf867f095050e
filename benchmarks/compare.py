"""Memory and speed of FLORA beside its peers, on this machine's device.

Each method runs in a fresh process, on random weights and tokens. Rounds are interleaved; the fastest update counts.
"""

import argparse
import json
import subprocess
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

METHODS = [
    "adafactor", "adamw", "galore:256", "apollo:256", "flora-opt:256", "lora:32", "flora:rank=256",
    "flora:rank=32,embeddings=true",
]  # fmt: skip
PACKAGES = {"lora": "peft", "galore": "galore_torch", "apollo": "apollo_torch", "flora-opt": "flora_opt"}
INSTALL = "pip install peft && pip install --no-deps flora-opt galore-torch apollo-torch bitsandbytes tensorly"


def parser() -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--methods", nargs="+", default=METHODS, help="the first is the baseline")
    flags.add_argument("--model", default="openai-community/gpt2", help="hub name or folder; only its config is read")
    flags.add_argument("--config-overrides", help="such as n_layer=48,n_embd=1600,n_head=25")
    flags.add_argument("--batch-size", type=int, default=1)
    flags.add_argument("--seq-len", type=int, default=64)
    flags.add_argument("--target-len", type=int, default=32, help="of an encoder-decoder")
    flags.add_argument("--accumulation", type=int, default=16)
    flags.add_argument("--dtype", default="float32", choices=["float32", "bfloat16"])
    flags.add_argument("--autocast", action="store_true", help="bf16 autocast")
    flags.add_argument("--checkpointing", action="store_true")
    flags.add_argument("--rounds", type=int, default=1)
    flags.add_argument("--updates", type=int, default=1, help="timed updates in a round")
    flags.add_argument("--json", type=Path, help="write the results here")
    flags.add_argument("--plot", type=Path, help="draw memory against speed here")
    return flags


def run_job(job: dict[str, Any]) -> dict[str, Any]:
    command = [sys.executable, str(Path(__file__).with_name("measure.py")), json.dumps(job, default=str)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        print(f"{job['method']} failed: {(done.stderr.strip().splitlines() or ['killed'])[-1]}", file=sys.stderr)
        return {}
    return json.loads(done.stdout.splitlines()[-1])


def table(results: dict[str, dict[str, Any]]) -> str:
    baseline = next(iter(results.values()))["seconds"]
    lines = [
        "| Method | Peak tensors, MiB | × weights | Process, MiB | s/update | Speed |",
        "| --- " + "| ---: " * 5 + "|",
    ]
    for method, row in results.items():
        memory = f"{row['peak_mib']:,.0f} | {row['peak_mib'] / row['weights_mib']:.2f} | {row['process_mib']:,}"
        lines.append(f"| `{method}` | {memory} | {row['seconds']:.1f} | {baseline / row['seconds']:.2f}× |")
    return "\n".join(lines)


def plot(results: dict[str, dict[str, Any]], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7.5, 4.2), layout="constrained")
    axes, (first, baseline) = figure.subplots(), next(iter(results.items()))
    for index, (method, row) in enumerate(results.items()):
        style = {"color": "tab:green", "s": 110} if method.partition(":")[0] == "flora" else {"s": 45, "color": "gray"}
        axes.scatter(
            row["peak_mib"], baseline["seconds"] / row["seconds"], marker="osD^vPX*"[index % 8], label=method, **style
        )
    axes.axvline(baseline["weights_mib"], linestyle=":", color="gray", label="the weights alone")
    axes.set(xlabel="Peak tensor memory, MiB", ylabel=f"Speed, relative to {first}", title=title)
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


def main() -> None:
    args = parser().parse_args()
    for kind in (method.partition(":")[0] for method in args.methods):
        if kind not in (*PACKAGES, "adafactor", "adamw", "flora"):
            raise SystemExit(f"Unknown method {kind!r}. Examples: {' '.join(METHODS)}")
        if kind in PACKAGES and not find_spec(PACKAGES[kind]):
            raise SystemExit(f"{kind} is not installed. Run: {INSTALL}")

    results: dict[str, dict[str, Any]] = {}
    for method in args.methods * args.rounds:
        if row := run_job({**vars(args), "method": method}):
            results[method] = min(row, results.get(method, row), key=lambda measured: measured["seconds"])
    if not results:
        raise SystemExit("Every method failed.")
    print(table(results))
    if args.json:
        settings = {name: value for name, value in vars(args).items() if name not in ("json", "plot", "methods")}
        versions = {package: version(package) for package in ("torch", "transformers")}
        args.json.write_text(
            json.dumps({"settings": settings, "versions": versions, "results": results}, indent=1) + "\n"
        )
    if args.plot:
        plot(results, f"{args.model}, {args.accumulation} × {args.batch_size} × {args.seq_len} tokens", args.plot)


if __name__ == "__main__":
    main()
