"""The measurements of gpu_check.py. Each trains a Llama with random weights through the Trainer, and prints figures."""

import argparse
import json
import math
import statistics
import sys
import tempfile
import time
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers as hf
from safetensors.torch import save_file

from flora_hf.app.models.lora import add_lora
from flora_hf.app.plan import capacity
from flora_hf.app.plan.batches import possible_splits
from flora_hf.app.plan.methods import LORA, Method
from flora_hf.app.plan.predict import build_without_weights
from flora_hf.app.plan.search import Search
from flora_hf.app.plan.setting import Setting, command_line
from flora_hf.app.plan.workload import Workload
from flora_hf.app.recipe.memory import PeakMemory
from flora_hf.messages import format_bytes, missing_extra
from flora_hf.trainer.device import unusable_gpu

METHODS = {"flora": Method.flora(), "lora-32": LORA, "flora-32": Method.flora("rank=32,embeddings=true")}
UPDATES = 4  # the first warms up, and is not timed
PLAN_TOLERANCE = 1.1  # the most that the offloaded peak may be, as a multiple of the plan's


class Scale(NamedTuple):
    """What is trained, and where."""

    device: str
    shape: dict[str, int]
    dtype: torch.dtype
    tokens: int  # in a row
    rows: int  # in an update
    cap: int  # the bytes of the offloaded run


REAL = Scale(
    "cuda",
    {"vocab_size": 128256, "hidden_size": 4096, "intermediate_size": 14336, "num_hidden_layers": 32,
     "num_attention_heads": 32, "num_key_value_heads": 8, "max_position_embeddings": 131072},
    torch.bfloat16, tokens=2048, rows=4, cap=8 * 2**30,
)  # fmt: skip
REHEARSAL = Scale(
    "cpu",
    {"vocab_size": 256, "hidden_size": 128, "intermediate_size": 512, "num_hidden_layers": 6,
     "num_attention_heads": 4, "num_key_value_heads": 2},
    torch.float32, tokens=16, rows=1, cap=6 * 2**20,
)  # fmt: skip


class _Clock(hf.TrainerCallback):
    def __init__(self, device: str) -> None:
        self.device, self.ends = device, []

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        getattr(torch, self.device).synchronize()
        self.ends.append(time.perf_counter())


def in_memory(method: Method, scale: Scale, folder: Path) -> dict[str, Any]:
    """Every method gets the same micro-batch, and activation checkpointing."""
    if method.lora_rank and not find_spec("peft"):
        return {"status": "skipped", "reason": missing_extra("LoRA", "peft", "lora")}
    search = _search(scale, 0, micro_batch=min(2, scale.rows))
    setting = search.setting(method, False, search.workload, search.splits[0])
    if scale.device == "cuda" and setting.peak > (free := capacity.free_memory()):
        reason = f"It needs {format_bytes(setting.peak)} by the plan, and {format_bytes(free)} are free."
        return {"status": "skipped", "reason": reason}
    with torch.device(scale.device):
        model = hf.AutoModelForCausalLM.from_config(search.model.config, dtype=scale.dtype)
    return _train(add_lora(model, method.lora_rank) if method.lora_rank else model, setting, scale, folder)


def offloaded(scale: Scale, folder: Path) -> dict[str, Any]:
    """The planner chooses the setting, as it does for `flora-hf train --memory`."""
    search = _search(scale, scale.cap)
    setting = search.best(Method.flora("" if scale.device == "cuda" else "rank=8"))
    if setting is None or setting.offloading is None:
        return {"status": "failed", "reason": f"The planner has no offloaded setting for {format_bytes(scale.cap)}."}
    _write_checkpoint(search.model, folder / "model", scale.device)
    if scale.device == "cuda":  # the cap is for the process, and so includes what CUDA itself takes
        total = torch.cuda.get_device_properties(0).total_memory
        torch.cuda.empty_cache()
        torch.cuda.set_per_process_memory_fraction(min(1.0, (scale.cap - capacity.CONTEXT_BYTES) / total))
    model = hf.AutoModelForCausalLM.from_pretrained(
        folder / "model", dtype=scale.dtype, device_map=setting.offloading.device_map, offload_folder=folder / "offload"
    )
    figures = _train(model, setting, scale, folder)
    figures |= {"cap_bytes": scale.cap, "plan": setting.offloading.describe(setting.workload)}
    if figures["peak_bytes"] > min(scale.cap, PLAN_TOLERANCE * setting.peak):
        return figures | {"status": "failed", "reason": "The peak is above the plan."}
    return figures


def _search(scale: Scale, memory: int, micro_batch: int | None = None) -> Search:
    model = build_without_weights(hf.LlamaConfig(**scale.shape, use_cache=False), scale.dtype)
    on_gpu = scale.device == "cuda"
    autocast = "float16" if on_gpu and torch.cuda.get_device_capability() < (8, 0) else None  # as on a T4
    workload = Workload(1, scale.tokens, scale.tokens, True, "gpu" if on_gpu else "cpu", autocast)
    return Search(model, workload, possible_splits(scale.rows, micro_batch, None), memory, capacity.free_host_memory())


def _write_checkpoint(model: Any, folder: Path, device: str) -> None:
    """Give each weight a file of its own, so that neither the host nor the device ever holds the model."""
    model.config.save_pretrained(folder)
    files = {name: f"model-{number}.safetensors" for number, name in enumerate(model.state_dict())}
    for name, like in model.state_dict().items():
        values = torch.ones_like(like, device=device)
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
        str(folder), learning_rate=1e-4, max_steps=UPDATES, logging_steps=1, use_cpu=scale.device == "cpu",
        logging_nan_inf_filter=False, save_strategy="no", report_to="none", disable_tqdm=True, **options,
    )  # fmt: skip
    trainer = hf.Trainer(model, arguments, train_dataset=rows, callbacks=[clock := _Clock(scale.device)])
    trainer.remove_callback(hf.PrinterCallback)
    on_cpu = PeakMemory(model) if scale.device == "cpu" else None
    with on_cpu or nullcontext():
        trainer.train()
    losses = [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]
    seconds = statistics.median(later - earlier for earlier, later in zip(clock.ends, clock.ends[1:], strict=False))
    peak = on_cpu.bytes if on_cpu else torch.cuda.max_memory_allocated()
    return {
        **({} if losses[-1] < losses[0] else {"status": "failed", "reason": "The loss did not fall."}),
        "flags": command_line(options),
        "tokens_per_row": scale.tokens,
        "tokens_per_second": round(scale.rows * scale.tokens / seconds),
        "peak_bytes": peak,
        **({} if on_cpu else {"peak_reserved_bytes": torch.cuda.max_memory_reserved()}),
        "planned_bytes": setting.peak,
        "peak_over_planned": round(peak / setting.peak, 3),
        "losses": [round(loss, 4) if math.isfinite(loss) else None for loss in losses],
    }


def measure(name: str, scale: Scale, folder: Path) -> dict[str, Any]:
    if scale.device == "cuda" and not torch.cuda.is_available():
        return {"status": "failed", "reason": unusable_gpu() or "torch sees no CUDA GPU. Without one, add --rehearse."}
    hf.set_seed(0)
    return offloaded(scale, folder) if name == "offloaded" else in_memory(METHODS[name], scale, folder)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=[*METHODS, "offloaded"])
    parser.add_argument("--rehearse", action="store_true")
    args = parser.parse_args(arguments)
    hf.logging.disable_progress_bar()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        figures = measure(args.name, REHEARSAL if args.rehearse else REAL, Path(folder))
    print("\n" + json.dumps({"figures": figures}))


if __name__ == "__main__":
    main(sys.argv[1:])
