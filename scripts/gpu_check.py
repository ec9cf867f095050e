"""Checks and measures FLORA on this machine's GPU, without a network or a downloaded model.

It runs `flora-hf doctor` and the GPU's tests. On random weights of Llama-3.1-8B's shape, it then measures the speed and
the peak memory of the planner's choice, and of FLORA and LoRA in one setting. Last it trains offloaded in 8 GiB, which
takes 30 GiB of free disk at most.
Each result is one line of JSON, which is printed and written as soon as it is known. Please attach that file to a bug
report.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
MEASUREMENTS = ("planned", "flora", "lora-32", "flora-32", "offloaded")  # of gpu_measurements.py
GPU_TESTS = "tests/gpu"
OUTPUT_LINES = 60


def steps(rehearse: bool) -> dict[str, list[str]]:
    """The arguments of Python for each step."""
    measure = [str(ROOT / "scripts" / "gpu_measurements.py"), *(["--rehearse"] if rehearse else [])]
    commands = {
        "doctor": [*measure, "doctor"],
        # The other tests' fixtures need `datasets`, and other packages' plugins may need anything.
        "tests": ["-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", "--confcutdir", GPU_TESTS, GPU_TESTS],
        **{name: [*measure, name] for name in MEASUREMENTS},
    }
    return {name: ["-m", "tests.imitated_gpu", *command] if rehearse else command for name, command in commands.items()}


def run_step(arguments: list[str], seconds: float) -> dict[str, Any]:
    """Run Python in a process of its own, so that neither a crash nor its memory reaches the next step.

    A line of output of the form {"figures": {...}} adds to the result.
    """
    start = time.monotonic()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:  # a killed step cannot tidy up
        variables = _variables() | {"TMPDIR": scratch}
        streams: Any = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        try:
            done = subprocess.run([sys.executable, *arguments], cwd=ROOT, env=variables, timeout=seconds, **streams)
            status, output = "failed" if done.returncode else "ok", done.stdout
        except subprocess.TimeoutExpired as late:
            status, output = "out of time", late.stdout or b""
    lines = output.decode(errors="replace").strip().splitlines()
    figures = [line for line in lines if line.startswith('{"figures":') and line.endswith("}")]
    others = [_anonymous(line) for line in lines if line.strip() and line not in figures]
    result = {"status": status, "seconds": round(time.monotonic() - start, 1)}
    return result | (json.loads(figures[-1])["figures"] if figures else {}) | {"output": others[-OUTPUT_LINES:]}


def _variables() -> dict[str, str]:
    """The steps see only the first GPU, since a Trainer would use them all."""
    gpu = os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
        "PYTHONIOENCODING": "utf-8",
        "PYTHONUNBUFFERED": "1",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "CUDA_VISIBLE_DEVICES": gpu,
        "HF_HUB_OFFLINE": "1",
    }


def _anonymous(line: str) -> str:
    """Bug reports are public, and the home folder is named after its user."""
    return line.replace(f"{Path.home()}{os.sep}", f"~{os.sep}")


def run_steps(commands: dict[str, list[str]], output: Path, seconds: float) -> list[str]:
    """Return the steps that did not pass. None but the last may take more than half of the time that is left."""
    deadline, failed = time.monotonic() + seconds, []
    output.parent.mkdir(parents=True, exist_ok=True)
    with output.open("w", encoding="utf-8") as file:
        for number, (name, arguments) in enumerate(commands.items(), start=1):
            allowed = (deadline - time.monotonic()) / (1 if number == len(commands) else 2)
            result = {"step": name, **run_step(arguments, allowed)}
            for stream in (file, sys.stdout):
                print(json.dumps(result), file=stream, flush=True)
            failed += [name] * (result["status"] not in ("ok", "skipped"))
    return failed


def main(arguments: list[str]) -> int:
    known = list(steps(False))
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("outputs/gpu_check.jsonl"), help="(%(default)s)")
    parser.add_argument("--minutes", type=float, default=8, help="the most it may take; slow GPUs need more (8)")
    parser.add_argument("--steps", nargs="+", choices=known, default=known, help="run only these")
    parser.add_argument("--rehearse", action="store_true", help="on the imitated GPU, with a tiny model")
    args = parser.parse_args(arguments)
    if not args.minutes > 0:
        parser.error(f"--minutes must be positive, not {args.minutes}.")
    commands = {name: command for name, command in steps(args.rehearse).items() if name in args.steps}
    failed = run_steps(commands, args.output, 58 * args.minutes)  # the rest is for tidying up
    print(f"{'Not passed: ' + ', '.join(failed) if failed else 'No step failed'}. See {args.output}.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
