"""Run an unmodified training script with --optim flora available."""

import runpy
import sys
from collections.abc import Sequence
from pathlib import Path

USAGE = "flora-hf run SCRIPT [args ...]"


def names_a_script(arguments: Sequence[str]) -> bool:
    return bool(arguments) and Path(arguments[0]).is_file()


def execute(arguments: Sequence[str]) -> None:
    """As `python SCRIPT args` would. Importing this package has already registered the optimizer."""
    sys.argv = list(arguments)
    sys.path.insert(0, str(Path(arguments[0]).resolve().parent))
    runpy.run_path(arguments[0], run_name="__main__")


def main(arguments: Sequence[str]) -> None:
    """Reached only without a script."""
    if arguments and arguments[0] in ("-h", "--help"):
        print(f"usage: {USAGE}\n\n{__doc__}\n\n  flora-hf run run_clm.py --optim flora --optim_args rank=64 ...")
    else:
        raise ValueError(f"The script {arguments[0]} does not exist." if arguments else f"Name a script: {USAGE}")
