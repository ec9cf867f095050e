"""One of two processes. It trains without interruption, then again with a SIGTERM for the second, and resumes."""

import signal
import sys
from pathlib import Path

import pytest
from accelerate import PartialState

from flora_hf.app.cli.main import main
from flora_hf.app.recipe.callbacks.meter import Meter


def signal_the_second(self, args, state, control, **kwargs):
    if state.global_step == 3 and args.process_index == 1:
        signal.raise_signal(signal.SIGTERM)


if __name__ == "__main__":
    folder, command = Path(sys.argv[1]), sys.argv[2:]
    PartialState.destroy_process_group = lambda self: None  # the three runs share one
    main([*command, f"--output_dir={folder / 'uninterrupted'}"])
    Meter.on_substep_end = signal_the_second
    with pytest.raises(SystemExit, match="143"):
        main([*command, f"--output_dir={folder / 'stopped'}"])
    assert (folder / "stopped" / "checkpoint-4" / "whole").exists()
    main([*command, f"--output_dir={folder / 'stopped'}"])
    PartialState().wait_for_everyone()
