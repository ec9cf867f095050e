"""One progress bar in place of the Trainer's dictionaries. Where the output is a file, it writes plain lines."""

import sys
import time
from typing import Any

import psutil
import torch
from tqdm import tqdm
from transformers import TrainerCallback

from flora_hf.app.recipe.callbacks.meter import Meter
from flora_hf.messages import format_bytes

SECONDS_BETWEEN_LINES = 30
# Each of these logs its loss, as does the last step. Otherwise the bar of a short run would show only the first loss.
FIRST_STEPS = 10


class Progress(TrainerCallback):
    """Follows `meter` among the callbacks. The bar is made of text, which a notebook shows without any widget."""

    def __init__(self, meter: Meter) -> None:
        self._meter, self._bar = meter, None
        self._evaluating: Any = None
        self._loss: float | None = None

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._first_step, self._began, self._next_line = state.global_step, time.monotonic(), 0.0
        if state.is_world_process_zero and not args.disable_tqdm and _can_redraw():
            layout = "{percentage:3.0f}%|{bar}| {desc}"
            self._bar = tqdm(initial=state.global_step, total=state.max_steps, bar_format=layout, dynamic_ncols=True)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if args.logging_strategy == "steps" and not FIRST_STEPS < state.global_step < state.max_steps:
            control.should_log = True
        if not control.should_log:  # or else the new loss is about to arrive
            self._show(args, state)

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        if "loss" in logs:
            self._loss = logs["loss"]
            self._show(args, state)
        elif "eval_loss" in logs and state.is_world_process_zero:
            tqdm.write(f"Validation loss after {state.global_step:,} steps: {logs['eval_loss']:.4f}", sys.stderr)

    def on_prediction_step(self, args: Any, state: Any, control: Any, eval_dataloader: Any = None, **_: Any) -> None:
        """A long evaluation gets a bar of its own, which goes away."""
        if self._evaluating is None and state.is_world_process_zero and not args.disable_tqdm and _can_redraw():
            self._evaluating = tqdm(desc="Evaluating", total=len(eval_dataloader), leave=False, delay=2)
        if self._evaluating is not None:
            self._evaluating.update()
            if self._evaluating.n == self._evaluating.total:
                self._evaluating.close()
                self._evaluating = None

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def _show(self, args: Any, state: Any) -> None:
        if self._bar is not None:
            self._bar.set_description_str(self._line(args, state), refresh=False)
            self._bar.update(state.global_step - self._bar.n)
        elif state.is_world_process_zero and (
            time.monotonic() >= self._next_line or state.global_step == state.max_steps
        ):
            self._next_line = time.monotonic() + SECONDS_BETWEEN_LINES
            print(self._line(args, state), file=sys.stderr, flush=True)

    def _line(self, args: Any, state: Any) -> str:
        meter, done = self._meter, max(1, state.global_step - self._first_step)
        parts = [f"step {state.global_step}/{state.max_steps}"]
        parts += [f"loss {self._loss:.3f}"] if self._loss is not None else []
        if meter.seconds:  # the other processes get about as many
            count, unit = (float(meter.tokens), "tokens") if meter.tokens else (meter.rows, "rows")
            parts.append(f"{args.world_size * count / meter.seconds:,.0f} {unit}/s")
        left = (time.monotonic() - self._began) / done * (state.max_steps - state.global_step)
        return ", ".join([*parts, format_bytes(_memory(args.device)), f"{tqdm.format_interval(left)} left"])


def _can_redraw() -> bool:
    return sys.stderr.isatty() or hasattr(sys.stderr, "parent_header")  # the stream of a notebook has that


def _memory(device: torch.device) -> int:
    """The peak of the device's tensors where torch counts that, and otherwise what is in use now."""
    backend = getattr(torch, device.type)
    counter = getattr(backend, "max_memory_allocated", None) or getattr(backend, "driver_allocated_memory", None)
    return int(counter() if counter else psutil.Process().memory_info().rss)
