"""Run an unmodified training script with --optim flora available."""

import runpy
import sys
from collections.abc import Sequence
from pathlib import Path

USAGE = "flora-hf run SCRIPT [args ...]"


def names_a_script(arguments: Sequence[str]) -> bool:
    return bool(arguments) and (Path(arguments[0]).is_file() or (arguments[0] == "-m" and len(arguments) > 1))


def execute(arguments: Sequence[str]) -> None:
    """Run `python SCRIPT args` or `python -m MODULE args` in this process, where the optimizer is registered."""
    is_module = arguments[0] == "-m"
    sys.argv = list(arguments[1:] if is_module else arguments)
    sys.path.insert(0, str(Path.cwd() if is_module else Path(arguments[0]).resolve().parent))
    if is_module:
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(arguments[0], run_name="__main__")


def main(arguments: Sequence[str]) -> None:
    """Print the help or an error. A command that names a script goes to `execute` instead."""
    if arguments and arguments[0] in ("-h", "--help"):
        print(f"usage: {USAGE}\n\n{__doc__}\n\n  flora-hf run run_clm.py --optim flora --optim_args rank=64 ...")
        print("  flora-hf run -m trl.scripts.sft --optim flora ...")
    else:
        raise ValueError(f"The script {arguments[0]} does not exist." if arguments else f"Name a script: {USAGE}")
