"""Compares FLORA's memory and speed with AdamW's, and the planner's prediction with the measured memory."""

import gc
import timeit
from functools import cached_property
from typing import Any, NamedTuple

import torch

from flora_hf.app.doctor import tiny_models
from flora_hf.app.doctor.finding import Unavailable
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.predict import build_without_weights, predict
from flora_hf.app.plan.workload import Device, Workload
from flora_hf.app.recipe.callbacks.memory import TRACED_UPDATES, PeakMemory
from flora_hf.messages import format_bytes
from flora_hf.optimizer import Flora

ACCUMULATION = 2
TIMED_UPDATES = 3
PLANNER_TOLERANCE = 0.1


class Size(NamedTuple):
    width: int
    depth: int
    vocabulary: int
    tokens: int
    rank: int


SIZES = {"cpu": Size(384, 4, 4096, 128, 32), "gpu": Size(1024, 8, 16384, 1024, 128)}


class Cost(NamedTuple):
    peak: int  # bytes, or 0 where torch does not count them
    seconds: float  # of one optimizer step


class Costs:
    """Three checks that share their measurements. Each optimizer is measured once, by the first check that needs it."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.kind: Device = "cpu" if device.type == "cpu" else "gpu"
        self.size = SIZES[self.kind]
        has_bf16 = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
        self.dtype = torch.bfloat16 if has_bf16 else torch.float32

    def check_memory(self) -> tuple[bool, str]:
        ours, theirs = self._flora_peak, self._adamw.peak
        return ours < theirs, (
            f"{format_bytes(ours)}, AdamW {format_bytes(theirs)}, for {self._meta_model.num_parameters() / 1e6:.0f}M "
            f"weights in {str(self.dtype).removeprefix('torch.')}, rank {self.size.rank}, {self.size.tokens} tokens"
        )

    def check_speed(self) -> tuple[bool, str]:
        """Report both speeds. This check always passes."""
        ours, theirs = (ACCUMULATION * self.size.tokens / cost.seconds for cost in (self._flora, self._adamw))
        return True, f"{ours:,.0f} tokens a second, AdamW {theirs:,.0f}: {ours / theirs:.2f} times as fast"

    def check_planner(self) -> tuple[bool, str]:
        workload = Workload(1, self.size.tokens, self.size.tokens, False, self.kind, accumulation=ACCUMULATION)
        measured = self._flora_peak
        peak = predict(self._meta_model, Method.flora(f"rank={self.size.rank}"), workload).peak
        return abs(peak / measured - 1) <= PLANNER_TOLERANCE, f"{format_bytes(peak)}, {peak / measured - 1:+.1%} off"

    @property
    def _flora_peak(self) -> int:
        if not self._flora.peak:
            raise Unavailable(f"torch does not count the peak on {self.device.type}")
        return self._flora.peak

    @cached_property
    def _meta_model(self) -> Any:
        with torch.device("meta"):
            return build_without_weights(tiny_models.llama(*self.size[:3]).config, self.dtype)

    @cached_property
    def _flora(self) -> Cost:
        return self._measure(lambda model: Flora(model, 1e-5, rank=self.size.rank, chunked_loss=True))

    @cached_property
    def _adamw(self) -> Cost:
        return self._measure(lambda model: torch.optim.AdamW(model.parameters(), 1e-5, fused=True))

    def _measure(self, make_optimizer: Any) -> Cost:
        gc.collect()
        held = 0 if self.kind == "cpu" else torch.accelerator.memory_allocated()  # such as the libraries' workspaces
        model = tiny_models.llama(*self.size[:3]).to(self.device, self.dtype)
        ids = tiny_models.random_batch(model, 1, self.size.tokens, self.device)["input_ids"]
        optimizer = make_optimizer(model)

        def update() -> None:
            tiny_models.train_step(model, optimizer, [{"input_ids": ids, "labels": ids}] * ACCUMULATION)
            if self.kind == "gpu":
                torch.accelerator.synchronize()

        with PeakMemory(model) as memory:
            for _ in range(TRACED_UPDATES):
                update()
        return Cost(max(0, memory.bytes - held), min(timeit.repeat(update, gc.enable, repeat=TIMED_UPDATES, number=1)))
