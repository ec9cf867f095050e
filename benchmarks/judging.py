"""What judging and exporting cost beside training: the time on general text, and the peak memory of each export.

Each command runs in a fresh process. The memory is the peak of tensors on a GPU, and that of the process on a CPU.
Other flags go to `flora-hf train chat`.
"""

import argparse
import json
import multiprocessing
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from flora_hf.app.cli.main import main as flora_hf
from flora_hf.app.recipe.callbacks.memory import peak_so_far
from flora_hf.app.recipe.inputs.general import general_loss

EXPORTS = ["--to", "lora"], ["--to", "model", "--blend", "0.7"]


def run(arguments: list[str]) -> tuple[float, float]:
    """The peak memory of a command, and the seconds that it spent on general text."""
    seconds = []

    def timed(*inputs: Any) -> float:
        began = time.perf_counter()
        loss = general_loss(*inputs)
        seconds.append(time.perf_counter() - began)
        return loss

    with mock.patch("flora_hf.app.recipe.train_and_score.general_loss", timed):
        flora_hf(arguments)
    peaks = peak_so_far(torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu"))
    return peaks.get("peak_device_mib") or peaks["peak_process_mib"], sum(seconds)


def in_fresh_process(*arguments: Any) -> tuple[float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(run, ([*map(str, arguments)],))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--train-file", type=Path, required=True)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    args, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as folder:
        trained = Path(folder, "run")
        peak, general = in_fresh_process(
            "train", "chat", "--model_name_or_path", args.model, "--train_file", args.train_file,
            "--output_dir", trained, *flags,
        )  # fmt: skip
        training = json.loads((trained / "all_results.json").read_bytes())["train_runtime"]
        peaks = {"train": peak}
        for export in EXPORTS:
            target = Path(folder, export[1])
            peaks[" ".join(["export", *export])] = in_fresh_process("export", trained, *export, "--output_dir", target)[
                0
            ]
    print(f"General text took {general:.1f} s, which is {general / training:.1%} of the {training:.1f} s of training.")
    for title, peak in peaks.items():
        print(f"{title:32}{peak:8,.0f} MiB")


if __name__ == "__main__":
    main()
