"""A recipe's speed and, on request, its tensor memory."""

import time
from contextlib import ExitStack
from typing import Any

import torch
from transformers import TrainerCallback

from flora_hf.app.recipe.callbacks.memory import TRACED_UPDATES, PeakMemory


class Meter(TrainerCallback):
    """Only updates are timed, not evaluation or saving, and not those that tracing slows."""

    def __init__(self, trace_memory: bool) -> None:
        self.left_to_trace = TRACED_UPDATES * trace_memory
        self.memory: PeakMemory | None = None
        self.tracing = ExitStack()
        self.seconds = self.rows = self.tokens = 0.0

    def count(self, batches: list[dict[str, Any]], has_targets: bool, rows_in_example: int) -> None:
        for batch in batches if not self.left_to_trace else []:
            self.rows += len(batch["labels"]) / rows_in_example
            if "attention_mask" in batch:
                self.tokens += batch["attention_mask"].sum()
            if has_targets:
                self.tokens += (batch["labels"] >= 0).sum()

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self.left_to_trace and self.memory is None:
            self.memory = self.tracing.enter_context(PeakMemory(kwargs["model"]))
        self.started = time.perf_counter()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if not self.left_to_trace:
            self.seconds += time.perf_counter() - self.started
            return
        self.left_to_trace -= 1
        if not self.left_to_trace:
            self.tracing.close()

    def figures(self, accelerator: Any) -> dict[str, float]:
        self.tracing.close()
        figures = {} if self.memory is None else {"peak_tensor_mib": round(self.memory.bytes / 2**20, 1)}
        for name, count in (("rows", self.rows), ("tokens", self.tokens)):
            if total := accelerator.reduce(torch.as_tensor(count, device=accelerator.device).float(), "sum").item():
                figures[f"train_{name}_per_second"] = round(total / self.seconds, 3)
        return figures
