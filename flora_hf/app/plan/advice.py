"""Every method's prediction for one model, and the best that fits."""

import logging
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import torch
import transformers

from flora_hf.app.models.configs import load_model_config
from flora_hf.app.plan.capacity import PROCESS_BYTES, needed, usable
from flora_hf.app.plan.methods import METHODS, Method
from flora_hf.app.plan.offloading import offload
from flora_hf.app.plan.predict import build_without_weights, predict
from flora_hf.app.plan.setting import Setting, as_flags
from flora_hf.app.plan.workload import Workload
from flora_hf.messages import missing_extra, size_as_typed

logger = logging.getLogger("flora_hf")

FORMAT_VERSION = 1
_AUTOCAST_FLAGS = {"bfloat16": "bf16", "float16": "fp16"}


def make_plan(
    name: str, dtype: str | None, workload: Workload, memory: int | None, host_memory: int | None = None
) -> dict[str, Any]:
    """The plan as `--json` prints it. Sizes are in bytes."""
    model = _load(name, dtype, workload)
    methods = [method for method in METHODS if not method.lora_rank or find_spec("peft")]
    if len(methods) < len(METHODS):
        logger.warning(missing_extra("The row for LoRA", "peft", "lora"))
    advisor = _Advisor(model, methods, workload, memory, host_memory)
    settings = [advisor.setting(method, workload) for method in methods]
    if host_memory and not memory:
        settings += [advisor.setting(method, workload, offloaded=True) for method in methods if method.optim == "flora"]
    plan = {
        "format_version": FORMAT_VERSION,
        "model": name,
        "parameters": model.num_parameters(),
        "dtype": advisor.dtype,
        **asdict(workload),
        **({"host_memory": host_memory} if host_memory else {}),
        "methods": [advisor.row(setting) for setting in settings],
    }
    if memory is None:
        return plan
    best, smallest = advisor.choose(settings)
    return plan | {
        "memory": memory,
        "usable": advisor.budget,
        "fits": best is not None,
        "best": best and advisor.row(best),
        "smallest": advisor.row(smallest),
        "short_by": max(0, smallest.peak - advisor.budget),
    }


def _load(name: str, dtype: str | None, workload: Workload) -> Any:
    transformers.logging.set_verbosity_error()
    config = load_model_config(name)
    positions = getattr(config.get_text_config(), "max_position_embeddings", None)
    if positions and 0 < positions < max(workload.seq_len, workload.target_len):
        raise ValueError(f"{name} has {positions} positions, too few for --seq-len {workload.seq_len}.")
    if workload.host_checkpoints and workload.device == "cpu":
        raise ValueError("On a CPU the checkpoints are on the host anyway. Add --device gpu, or use --checkpointing.")
    model = build_without_weights(config, getattr(torch, dtype) if dtype else config.dtype or torch.float32)
    if workload.checkpointing and not model.supports_gradient_checkpointing:
        raise ValueError(f"{name} does not support activation checkpointing. Drop --checkpointing.")
    return model


class _Advisor:
    def __init__(
        self, model: Any, methods: list[Method], workload: Workload, memory: int | None, host_memory: int | None
    ) -> None:
        self.model, self.methods, self.workload = model, methods, workload
        self.memory, self.host_memory = memory, host_memory
        self.budget = usable(memory, workload.device) if memory else 0
        self.dtype = str(model.dtype).removeprefix("torch.")
        self._predict = cache(partial(predict, model))

    def setting(self, method: Method, workload: Workload, offloaded: bool = False) -> Setting:
        prediction = self._predict(method, workload)
        if not offloaded:
            return Setting(method, workload, prediction)
        offloading = offload(self.model, prediction, workload, self.budget, self.host_memory or 0)
        return Setting(method, workload, prediction, offloading)

    def choose(self, rows: list[Setting]) -> tuple[Setting | None, Setting]:
        """The first that fits, and the smallest that was tried. LoRA comes last, as it does not train the weights."""
        tried = list(rows)
        for setting in self._candidates():
            tried.append(setting)
            on_host = setting.prediction.host_checkpoints
            if setting.peak <= self.budget and not (on_host and on_host + PROCESS_BYTES > (self.host_memory or 2**62)):
                return setting, min(tried, key=lambda setting: setting.peak)
        return None, min(tried, key=lambda setting: setting.peak)

    def _candidates(self) -> Iterator[Setting]:
        levels = [self.workload]
        if self.model.supports_gradient_checkpointing:
            on_host = self.workload.device == "gpu"
            levels += [replace(self.workload, checkpointing=True)] * (not self.workload.checkpointing)
            levels += [replace(levels[-1], host_checkpoints=True)] * (on_host and not self.workload.host_checkpoints)
        whole = [method for method in self.methods if not method.lora_rank]
        flora = [method for method in whole if method.optim == "flora"] if self.host_memory else []
        adapters = [method for method in self.methods if method.lora_rank]
        for methods, offloaded in ((whole, False), (flora, True), (adapters, False)):
            for method in methods:
                first = self.setting(method, self.workload, offloaded)
                has_hope = first.peak - first.prediction.activations < self.budget
                for level in levels if has_hope else levels[-1:] if method is methods[-1] else []:  # for the shortfall
                    yield self.setting(method, level, offloaded)

    def row(self, setting: Setting) -> dict[str, Any]:
        method, workload, prediction, offloading = (
            setting.method,
            setting.workload,
            setting.prediction,
            setting.offloading,
        )
        options = {"optim": method.optim, **setting.options, "dtype": self.dtype}
        options |= {"lora_rank": method.lora_rank} if method.lora_rank else {}
        options |= {_AUTOCAST_FLAGS[workload.autocast]: True} if workload.autocast else {}
        row = {
            "method": method.name,
            "flags": as_flags(options),
            "peak": setting.peak,
            **{name: getattr(prediction, name) for name in ("weights", "gradients", "state", "activations")},
            "checkpointing": workload.checkpointing,
            "host_checkpoints": prediction.host_checkpoints,
            "keeps_scores": prediction.keeps_scores,
        }
        if not offloading:
            return row
        memory = self.memory or needed(setting.peak, workload.device)
        sizes = {"memory": size_as_typed(memory), "host_memory": size_as_typed(self.host_memory or 0)}
        return row | {
            "flags": as_flags(options | sizes),
            "weights": offloading.kept_weights + offloading.travelling_weights,
            "offloading": {**asdict(offloading), "summary": offloading.describe(workload)},
        }
