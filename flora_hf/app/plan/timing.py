"""Timing a few blocks of a model with random weights on the device, and extending that to all its blocks."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torch
from accelerate.utils import send_to_device
from torch import nn

from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.skeleton import allocate
from flora_hf.app.plan.step import loss_of, optimizer_of, trained_copy
from flora_hf.app.plan.visits import Visits
from flora_hf.app.plan.workload import Workload
from flora_hf.optimizer import Flora
from flora_hf.packing.micro_batches import MicroBatch
from flora_hf.placement import ddp

LONG_SECONDS = 1  # starting up slows a first run, so it is repeated, unless it took a CPU longer than this
COPIED_BYTES = 2**26


class Timer:
    """Times the parts of an optimizer step. `timing` makes one."""

    def __init__(self, model: Any, optimizer: Any, visits: Visits, workload: Workload, device: torch.device) -> None:
        self.model, self._optimizer, self._visits = model, optimizer, visits
        self._workload, self._device = workload, device

    def micro_batch(self, micro_batch: MicroBatch) -> float:
        """The seconds of the whole model's forward and backward pass."""
        inputs = send_to_device(dict(micro_batch.inputs), self._device)

        def run() -> None:
            with micro_batch.attention():
                loss_of(self.model, inputs, self._workload, self._device.type).backward()

        return _seconds(run, self._device) + float(self._visits.of_skipped(self._visits.duration))

    def update(self) -> float:
        """The seconds of clipping and of the optimizer's step, after a micro-batch."""
        trained = _gradient_entries(self.model)
        share = trained / (trained + self._visits.of_skipped(_gradient_entries))
        start = _now(self._device)
        nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
        self._optimizer.step()
        self._optimizer.zero_grad()
        return float((_now(self._device) - start) / share)


@contextmanager
def timing(model: Any, method: Method, workload: Workload, device: torch.device) -> Iterator[Timer]:
    """`model` is on the meta device."""
    model = trained_copy(model, method, workload)
    allocate(model, device)
    generator = torch.Generator(device).manual_seed(0)
    for tensor in (*model.parameters(), *model.buffers()):
        if tensor.is_floating_point() and tensor.ndim > 1:
            tensor.detach().uniform_(-0.03, 0.03, generator=generator)
        else:
            tensor.detach().fill_(tensor.is_floating_point())
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(ddp, "is_distributed", return_value=False))  # no other process joins in
        visits, optimizer = Visits(model, lambda: _now(device)), optimizer_of(model, method)
        if isinstance(optimizer, Flora):
            stack.callback(optimizer.detach)
        stack.enter_context(visits.watching())
        yield Timer(model, optimizer, visits, workload, device)


def bus_speed(device: torch.device) -> float:
    """The bytes in a second that pass from the host to the device."""
    on_host = torch.empty(COPIED_BYTES, dtype=torch.uint8, pin_memory=device.type == "cuda")
    return COPIED_BYTES / _seconds(lambda: on_host.to(device, copy=True), device)


def _gradient_entries(module: nn.Module) -> int:
    """An update's time goes with the size of what it reads, which for FLORA is a sketch."""
    gradients = (weight.grad for weight in module.parameters() if weight.grad is not None)
    return sum(getattr(gradient, "sketch", gradient).numel() for gradient in gradients)


def _seconds(run: Callable[[], Any], device: torch.device) -> float:
    for _ in range(2):
        start = _now(device)
        run()
        if (seconds := _now(device) - start) > LONG_SECONDS and device.type == "cpu":
            break
    return seconds


def _now(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()
