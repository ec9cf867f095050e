"""The measurements of gpu_check.py. Each trains a Llama with random weights through the Trainer, and prints figures."""

import argparse
import json
import math
import statistics
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import transformers as hf
from safetensors.torch import save_file

from flora_hf.app.cli.main import main as flora_hf
from flora_hf.app.doctor import costs
from flora_hf.app.models.lora import add_lora
from flora_hf.app.plan import capacity
from flora_hf.app.plan.batches import possible_splits
from flora_hf.app.plan.methods import LORA, Method
from flora_hf.app.plan.predict import build_without_weights
from flora_hf.app.plan.search import Search
from flora_hf.app.plan.setting import Setting, command_line
from flora_hf.app.plan.workload import Workload
from flora_hf.compat.allocator import use_expandable_segments
from flora_hf.messages import format_bytes, missing_extra
from flora_hf.trainer.device import unusable_gpu

METHODS = {"flora": Method.flora(), "lora-32": LORA, "flora-32": Method.flora("rank=32,embeddings=true")}
DTYPE = torch.bfloat16
UPDATES = 4  # the first warms up, and is not timed
PLAN_TOLERANCE = 1.1  # the most that a peak may be, as a multiple of the plan's


class Scale(NamedTuple):
    """What is trained."""

    shape: dict[str, int]
    tokens: int  # in a row
    rows: int  # in an update
    cap: int  # the bytes of the offloaded run
    options: str = ""  # of FLORA, where the planner chooses the others


REAL = Scale(
    {"vocab_size": 128256, "hidden_size": 4096, "intermediate_size": 14336, "num_hidden_layers": 32,
     "num_attention_heads": 32, "num_key_value_heads": 8, "max_position_embeddings": 131072},
    tokens=2048, rows=4, cap=8 * 2**30,
)  # fmt: skip
REHEARSAL = Scale(
    {"vocab_size": 256, "hidden_size": 128, "intermediate_size": 512, "num_hidden_layers": 6,
     "num_attention_heads": 2, "num_key_value_heads": 1},
    tokens=64, rows=2, cap=capacity.needed(3 * 2**20, "gpu"), options="rank=8",
)  # fmt: skip


class _Clock(hf.TrainerCallback):
    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        torch.cuda.synchronize()
        self.ends.append(time.perf_counter())


def in_memory(method: Method, scale: Scale, folder: Path) -> dict[str, Any]:
    """Every method gets the same micro-batch, and activation checkpointing."""
    if method.lora_rank and not find_spec("peft"):
        return {"status": "skipped", "reason": missing_extra("LoRA", "peft", "lora")}
    search = _search(scale, 0, micro_batch=min(2, scale.rows))
    setting = search.setting(method, False, search.workload, search.splits[0])
    if setting.peak > (free := capacity.free_memory()):
        reason = f"It needs {format_bytes(setting.peak)} by the plan, and {format_bytes(free)} are free."
        return {"status": "skipped", "reason": reason}
    model = _random_model(search)
    return _train(add_lora(model, method.lora_rank) if method.lora_rank else model, setting, scale, folder)


def planned(scale: Scale, folder: Path) -> dict[str, Any]:
    """The planner chooses the setting for the free memory, as it does for `flora-hf train`."""
    search = replace(_search(scale, capacity.free_memory(), checkpointing=False), may_offload=False)
    if not (setting := search.best(Method.flora(scale.options))):
        return {"status": "skipped", "reason": f"The model does not fit in {format_bytes(search.memory)}."}
    return _within_plan(_train(_random_model(search), setting, scale, folder))


def offloaded(scale: Scale, folder: Path) -> dict[str, Any]:
    """The planner chooses the setting, as it does for `flora-hf train --memory`."""
    search = _search(scale, scale.cap)
    setting = search.best(Method.flora(scale.options))
    if setting is None or setting.offloading is None:
        return {"status": "failed", "reason": f"The planner has no offloaded setting for {format_bytes(scale.cap)}."}
    _write_checkpoint(search.model, folder / "model")
    total = torch.cuda.get_device_properties(0).total_memory
    torch.cuda.empty_cache()
    # The cap is for the process, and so includes what CUDA itself takes.
    torch.cuda.set_per_process_memory_fraction(min(1.0, (scale.cap - capacity.CONTEXT_BYTES) / total))
    places = {"device_map": setting.offloading.device_map, "offload_folder": folder / "offload"}
    model = hf.AutoModelForCausalLM.from_pretrained(folder / "model", dtype=DTYPE, use_kernels=False, **places)
    figures = _train(model, setting, scale, folder)
    return _within_plan(figures | {"cap_bytes": scale.cap, "plan": setting.offloading.describe(setting.workload)})


def _within_plan(figures: dict[str, Any]) -> dict[str, Any]:
    if figures["peak_over_planned"] > PLAN_TOLERANCE:
        return figures | {"status": "failed", "reason": "The peak is above the plan."}
    return figures


def _random_model(search: Search) -> Any:
    with torch.device("cuda"):
        return hf.AutoModelForCausalLM.from_config(search.model.config, dtype=DTYPE)


def _search(scale: Scale, memory: int, micro_batch: int | None = None, checkpointing: bool = True) -> Search:
    model = build_without_weights(hf.LlamaConfig(**scale.shape, use_cache=False), DTYPE)
    autocast = "float16" if torch.cuda.get_device_capability() < (8, 0) else None  # as on a T4
    workload = Workload(1, scale.tokens, scale.tokens, checkpointing, "gpu", autocast)
    return Search(model, workload, possible_splits(scale.rows, micro_batch, None), memory, capacity.free_host_memory())


def _write_checkpoint(model: Any, folder: Path) -> None:
    """Give each weight a file of its own, so that neither the host nor the device ever holds the model."""
    model.config.save_pretrained(folder)
    files = {name: f"model-{number}.safetensors" for number, name in enumerate(model.state_dict())}
    for name, like in model.state_dict().items():
        values = torch.ones_like(like, device="cuda")
        values = values.normal_(std=model.config.initializer_range) if like.ndim > 1 else values
        save_file({name: values.cpu()}, folder / files[name], metadata={"format": "pt"})
    index = json.dumps({"metadata": {}, "weight_map": files})
    (folder / "model.safetensors.index.json").write_text(index, encoding="utf-8")


def _train(model: Any, setting: Setting, scale: Scale, folder: Path) -> dict[str, Any]:
    """Every update sees the same rows, so the loss must fall."""
    rows = [
        {"input_ids": row, "labels": row} for row in torch.randint(model.config.vocab_size, (scale.rows, scale.tokens))
    ]
    options = {
        "optim": setting.method.optim,
        **setting.options,
        **({"fp16": True} if setting.workload.autocast else {}),
    }
    arguments = hf.TrainingArguments(
        str(folder), learning_rate=1e-4, max_steps=UPDATES, logging_steps=1,
        logging_nan_inf_filter=False, save_strategy="no", report_to="none", disable_tqdm=True, **options,
    )  # fmt: skip
    trainer = hf.Trainer(model, arguments, train_dataset=rows, callbacks=[clock := _Clock()])
    trainer.remove_callback(hf.PrinterCallback)
    torch.cuda.reset_peak_memory_stats()
    trainer.train()
    losses = [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]
    seconds = statistics.median(later - earlier for earlier, later in zip(clock.ends, clock.ends[1:], strict=False))
    peak = torch.cuda.max_memory_allocated()
    return {
        **({} if losses[-1] < losses[0] else {"status": "failed", "reason": "The loss did not fall."}),
        "flags": command_line(options),
        "tokens_per_row": scale.tokens,
        "tokens_per_second": round(scale.rows * scale.tokens / seconds),
        "peak_bytes": peak,
        "peak_reserved_bytes": torch.cuda.max_memory_reserved(),
        "planned_bytes": setting.peak,
        "peak_over_planned": round(peak / setting.peak, 3),
        "losses": [round(loss, 4) if math.isfinite(loss) else None for loss in losses],
    }


MEASUREMENTS = {
    "planned": planned,
    **{name: partial(in_memory, method) for name, method in METHODS.items()},
    "offloaded": offloaded,
}


def measure(name: str, scale: Scale, folder: Path) -> dict[str, Any]:
    if not torch.cuda.is_available():
        return {"status": "failed", "reason": unusable_gpu() or "torch sees no CUDA GPU. Without one, add --rehearse."}
    hf.set_seed(0)
    return MEASUREMENTS[name](scale, folder)


def doctor(scale: Scale) -> None:
    toy = {"gpu": costs.Size(128, 2, 512, 64, 8)} if scale is REHEARSAL else {}
    with mock.patch.dict(costs.SIZES, toy):
        flora_hf(["doctor"])


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=["doctor", *MEASUREMENTS])
    parser.add_argument("--rehearse", action="store_true")
    args = parser.parse_args(arguments)
    hf.logging.disable_progress_bar()
    use_expandable_segments()  # as `flora-hf train` does, and as the planner assumes
    scale = REHEARSAL if args.rehearse else REAL
    if args.name == "doctor":
        doctor(scale)
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        figures = measure(args.name, scale, Path(folder))
    print("\n" + json.dumps({"figures": figures}))


if __name__ == "__main__":
    main(sys.argv[1:])
