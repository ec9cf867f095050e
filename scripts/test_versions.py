"""Runs the tests with the oldest and the newest supported versions, each in an environment that uv makes in .venvs.

    python scripts/test_versions.py                    # all three environments, one after another
    python scripts/test_versions.py oldest -k planner  # one of them; other flags go to pytest

oldest     Python 3.11, and exactly the lower bounds in pyproject.toml.
newest     This Python, and the latest release of everything.
gpu-check  The rehearsal of gpu_check.py, in the least that it needs. It takes a torch without CUDA.

A torch with CUDA takes several GB. With UV_TORCH_BACKEND=cpu, uv installs the small build without it.
"""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / ".venvs"


class Environment(NamedTuple):
    python: str
    requirements: list[str]  # the arguments of `uv pip install`
    command: list[str]  # those of Python


def lower_bounds() -> list[str]:
    """Each requirement that has a lower bound, pinned to it."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    groups = project["dependencies"], *project["optional-dependencies"].values()
    return [requirement.replace(">=", "==") for group in groups for requirement in group if ">=" in requirement]


def environments(pytest_flags: list[str]) -> dict[str, Environment]:
    project, pytest = ["--editable", ".[test]"], ["-m", "pytest", *pytest_flags]
    least = ["torch==2.11.0", "transformers==5.17.0", "accelerate", "peft", "pytest"]
    return {
        "oldest": Environment("3.11", [*project, *lower_bounds()], pytest),
        "newest": Environment(sys.executable, [*project, "--upgrade"], pytest),
        "gpu-check": Environment("3.12", least, ["scripts/gpu_check.py", "--rehearse"]),
    }


def passes(name: str, environment: Environment, uv: str) -> bool:
    programs = FOLDER / name / ("Scripts" if os.name == "nt" else "bin")
    python = str(programs / ("python.exe" if os.name == "nt" else "python"))
    commands = [
        [uv, "venv", "--quiet", "--allow-existing", "--python", environment.python, str(FOLDER / name)],
        [uv, "pip", "install", "--quiet", "--exact", "--python", python, *environment.requirements],
        [uv, "pip", "show", "--python", python, "torch", "transformers"],
        [python, *environment.command],
    ]
    variables = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # uv compiles nothing, so every process would compile torch anew
    print(f"\n{name}:", flush=True)
    return all(subprocess.run(command, cwd=ROOT, env=variables).returncode == 0 for command in commands)


def main(arguments: list[str]) -> int:
    if {"-h", "--help"} & set(arguments):
        print(__doc__)
        return 0
    if not (uv := shutil.which("uv")):
        sys.exit("This needs uv. Run `pip install uv`.")
    known = environments([argument for argument in arguments if argument not in environments([])])
    chosen = [name for name in known if name in arguments] or list(known)
    results = {name: passes(name, known[name], uv) for name in chosen}
    print("", *(f"{name}: {'passed' if passed else 'FAILED'}" for name, passed in results.items()), sep="\n")
    return int(not all(results.values()))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
