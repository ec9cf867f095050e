"""The best way to train in a given memory, among those that the user's own options leave open."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch

from flora_hf.app.plan.capacity import PROCESS_BYTES, free_host_memory, free_memory, usable
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.offloading import offload
from flora_hf.app.plan.predict import CannotPlan, build_without_weights, predict
from flora_hf.app.plan.setting import Setting, as_flags
from flora_hf.app.plan.workload import Device, Workload, this_device
from flora_hf.config import FloraConfig
from flora_hf.messages import format_bytes

__all__ = ["CannotPlan", "Fit", "fit", "free_memory"]

RANKS = (128, 64, 32, 8)  # below the default
BUSY_TOKENS = 2048  # a micro-batch of fewer leaves a card idle, which costs more than checkpointing does
_OPTIMIZERS = ("flora", "adafactor", "adamw_torch", "adamw_torch_fused")

Split = tuple[int, int]  # micro-batch and accumulation


@dataclass(frozen=True)
class Fit:
    """If nothing fits, this is the smallest setting."""

    setting: Setting
    memory: int

    @property
    def settings(self) -> dict[str, Any]:
        return self.setting.options

    @property
    def peak(self) -> int:
        return self.setting.peak

    @property
    def fits(self) -> bool:
        return self.peak <= usable(self.memory, self.setting.workload.device)

    @property
    def device_map(self) -> dict[str, Any] | None:
        return self.setting.offloading.device_map if self.setting.offloading else None

    def describe(self) -> str:
        workload, offloading = self.setting.workload, self.setting.offloading
        need = f"{format_bytes(self.peak)} for rows of {workload.seq_len:,} tokens"
        budget = usable(self.memory, workload.device)
        room = f"{format_bytes(self.memory)}, of which tensors may take {format_bytes(budget)}"
        if not self.fits:
            return (
                f"Nothing fits in {room}. The least that your options allow is {need} ({as_flags(self.settings)}). "
                "Shorten the rows, use 16 bits, or leave the rank, checkpointing and micro-batch to the planner."
            )
        text = f"To fit in {room}: {as_flags(self.settings)}. That takes {need}."
        return f"{text} The weights do not fit. {offloading.describe(workload)}" if offloading else text


def fit(
    config: Any,
    memory: int,
    *,
    seq_len: int,
    batch_size: int,
    target_len: int | None = None,
    dtype: str | torch.dtype | None = None,
    autocast: str | None = None,
    optim: str = "flora",
    optim_args: str | None = "",
    lora_rank: int | None = None,
    checkpointing: bool | None = None,
    host_checkpoints: bool | None = None,
    micro_batch: int | None = None,
    accumulation: int | None = None,
    host_memory: int | None = None,
    may_offload: bool = True,
    auto_class: Any = None,
    device: Device | None = None,
) -> Fit:
    """`batch_size` is the rows of an update on one device. What is `None`, or not in `optim_args`, is chosen.

    Speed is given up first, then rank, and only then do weights leave the device.
    """
    if optim not in _OPTIMIZERS:
        raise CannotPlan(f"The planner knows the optimizers {', '.join(_OPTIMIZERS)}, and not {optim}.")
    dtype = (config.dtype or torch.float32) if dtype in (None, "auto") else dtype
    model = build_without_weights(config, getattr(torch, str(dtype).removeprefix("torch.")), auto_class)
    base = Workload(1, seq_len, target_len or seq_len, False, device or this_device(), autocast)
    if not model.supports_gradient_checkpointing:
        checkpointing = False
    levels = _levels(base, checkpointing, host_checkpoints)
    search = _Search(model, levels, _splits(batch_size, micro_batch, accumulation), memory, host_memory)
    methods = list(_methods(optim, optim_args or "", lora_rank))
    ways = [search.in_memory] if search.has_room_for_weights else []
    if may_offload and optim == "flora" and not lora_rank:
        ways.append(search.offloaded)
    for way in ways:
        for method in methods:
            if setting := search.best(partial(way, method)):
                return Fit(setting, memory)
    return Fit((ways or [search.in_memory])[-1](methods[-1], levels[-1], search.splits[-1]), memory)


def _methods(optim: str, optim_args: str, lora_rank: int | None) -> Iterator[Method]:
    yield Method(optim, optim, optim_args, lora_rank)
    if optim != "flora" or lora_rank:
        return
    given = [item.strip() for item in optim_args.split(",") if item.strip()]
    names = {item.partition("=")[0].strip() for item in given}
    if "embeddings" not in names and FloraConfig.from_optim_args(optim_args).rank != "full":
        given.append("embeddings=true")
        yield Method(optim, optim, ",".join(given))
    for rank in RANKS if "rank" not in names else ():
        yield Method(optim, optim, ",".join([f"rank={rank}", *given]))


def _levels(base: Workload, checkpointing: bool | None, on_host: bool | None) -> list[Workload]:
    """The ways to keep activations, fastest first."""
    kept, sent = replace(base, checkpointing=True), replace(base, checkpointing=True, host_checkpoints=True)
    if checkpointing is False:
        return [base]
    checkpointed = [kept] if on_host is False or base.device == "cpu" else [sent] if on_host else [kept, sent]
    return checkpointed if checkpointing else [base, *checkpointed]


def _splits(batch_size: int, micro_batch: int | None, accumulation: int | None) -> list[Split]:
    """Largest micro-batch first."""
    if micro_batch and accumulation:
        return [(micro_batch, accumulation)]
    if micro_batch:
        return [(micro_batch, max(1, round(batch_size / micro_batch)))]
    if accumulation:
        return [(max(1, round(batch_size / accumulation)), accumulation)]
    return [(batch_size // count, count) for count in range(1, batch_size + 1) if batch_size % count == 0]


class _Search:
    """Each prediction takes seconds, so it asks for few."""

    def __init__(
        self, model: Any, levels: list[Workload], splits: list[Split], memory: int, host_memory: int | None
    ) -> None:
        self.model, self.levels, self.splits = model, levels, splits
        self.budget, self.host_memory = usable(memory, levels[0].device), host_memory or free_host_memory()
        self.has_room_for_weights = sum(weight.nbytes for weight in model.parameters()) < self.budget
        self._predict = cache(partial(predict, model))

    def in_memory(self, method: Method, level: Workload, split: Split) -> Setting:
        workload = replace(level, batch_size=split[0], accumulation=split[1])
        return Setting(method, workload, self._predict(method, workload))

    def offloaded(self, method: Method, level: Workload, split: Split) -> Setting:
        setting = self.in_memory(method, level, split)
        offloading = offload(self.model, setting.prediction, setting.workload, self.budget, self.host_memory)
        return replace(setting, offloading=offloading)

    def best(self, setting_of: Callable[[Workload, Split], Setting]) -> Setting | None:
        if setting_of(self.levels[-1], self.splits[-1]).peak > self.budget:
            return None
        best = None
        for level in self.levels:
            if best and (level.host_checkpoints or self._is_fast(best)):
                break
            found = self._largest(partial(setting_of, level))
            if found and (best is None or found.workload.batch_size > best.workload.batch_size):
                best = found
        return best

    def _largest(self, setting_of: Callable[[Split], Setting]) -> Setting | None:
        """A trace's time grows with its rows, so it climbs from what the smallest one's activations promise."""
        if not self._fits(best := setting_of(self.splits[-1])):
            return None
        per_row = best.prediction.activations / best.workload.batch_size
        rest = best.peak - best.prediction.activations
        start = next((i for i, (rows, _) in enumerate(self.splits) if rest + rows * per_row <= self.budget), -1)
        start %= len(self.splits)
        while not self._fits(best := setting_of(self.splits[start])):  # padding's mask was not in the promise
            start += 1
        for split in reversed(self.splits[:start]):
            if not self._fits(larger := setting_of(split)):
                break
            best = larger
        return best

    def _fits(self, setting: Setting) -> bool:
        on_host = setting.prediction.host_checkpoints
        return setting.peak <= self.budget and (not on_host or on_host + PROCESS_BYTES <= self.host_memory)

    def _is_fast(self, setting: Setting) -> bool:
        """Offloaded weights travel once for each micro-batch, so there the largest is the fastest."""
        workload = setting.workload
        is_busy = workload.device == "cpu" or workload.batch_size * workload.seq_len >= BUSY_TOKENS
        return workload.batch_size == self.splits[0][0] or (is_busy and not setting.offloading)
