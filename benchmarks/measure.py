"""Trains one method for a few updates on random tokens, and prints its time and memory as JSON."""

import json
import sys
import tempfile
import time
from contextlib import ExitStack
from typing import Any

import torch
import transformers
from transformers.pytorch_utils import Conv1D

from flora_hf.app.models import configs as models
from flora_hf.app.models.lora import add_lora
from flora_hf.app.recipe.callbacks.memory import TRACED_UPDATES, PeakMemory, process_peak_mib
from flora_hf.compat import transformers as compat

LR = 1e-5


class Stopwatch(transformers.TrainerCallback):
    """Traces memory in the first updates, and times the others."""

    def __init__(self, model: torch.nn.Module) -> None:
        self.model, self.tracing = model, ExitStack()
        self.seconds: list[float] = []

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        if not self.seconds:
            self.memory = self.tracing.enter_context(PeakMemory(self.model))
        self.started = self.now()

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.seconds.append(self.now() - self.started)
        if len(self.seconds) == TRACED_UPDATES:
            self.tracing.close()

    @staticmethod
    def now() -> float:
        if torch.accelerator.is_available():
            torch.accelerator.synchronize()
        return time.perf_counter()


def random_rows(config: Any, job: dict[str, Any]) -> list[dict[str, torch.Tensor]]:
    rows = []
    for _ in range(job["batch_size"] * job["accumulation"]):
        source = torch.randint(config.vocab_size, (job["seq_len"],))
        target = torch.randint(config.vocab_size, (job["target_len"],)) if config.is_encoder_decoder else source
        rows.append({"input_ids": source, "labels": target})
    return rows


def projecting_adamw(model: torch.nn.Module, kind: str, rank: int) -> torch.optim.Optimizer:
    """Build the optimizer directly, since the Trainer's GaLore and APOLLO would not project GPT-2's Conv1D layers."""
    head = model.get_output_embeddings()
    projected = {m.weight: None for m in model.modules() if isinstance(m, torch.nn.Linear | Conv1D) and m is not head}
    group = {"params": list(projected), "rank": rank, "update_proj_gap": 200, "scale": 0.25, "proj_type": "std"}
    groups = [group, {"params": [weight for weight in model.parameters() if weight not in projected]}]
    if kind == "galore":
        from galore_torch import GaLoreAdamW

        return GaLoreAdamW(groups, LR, no_deprecation_warning=True)
    from apollo_torch import APOLLOAdamW

    group |= {"proj": "random", "scale_type": "channel"}
    return APOLLOAdamW(groups, LR, no_deprecation_warning=True)


def run_trainer(model: Any, rows: list[Any], job: dict[str, Any], stopwatch: Stopwatch) -> None:
    kind, _, setting = job["method"].partition(":")
    flags = {"flora": {"optim": "flora", "optim_args": setting}, "adafactor": {"optim": "adafactor"}}.get(kind, {})
    optimizer = projecting_adamw(model, kind, int(setting)) if kind in ("galore", "apollo") else None
    with tempfile.TemporaryDirectory() as folder:
        args = transformers.TrainingArguments(
            folder,
            per_device_train_batch_size=job["batch_size"],
            gradient_accumulation_steps=job["accumulation"],
            max_steps=TRACED_UPDATES + job["updates"],
            learning_rate=LR,
            bf16=job["autocast"],
            gradient_checkpointing=job["checkpointing"],
            use_cpu=not torch.accelerator.is_available(),
            remove_unused_columns=False,
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
            **flags,
        )
        transformers.Trainer(model, args, None, rows, callbacks=[stopwatch], optimizers=(optimizer, None)).train()


def run_flora_opt(model: Any, rows: list[Any], job: dict[str, Any], stopwatch: Stopwatch) -> None:
    """The authors' package brings its own accelerator, so it cannot use the Trainer."""
    import flora_opt

    if job["checkpointing"]:
        compat.enable_checkpointing(model)
    rank = int(job["method"].partition(":")[2])
    accelerator = flora_opt.FloraAccelerator(
        accumulation_compression_rank=rank,
        gradient_accumulation_steps=job["accumulation"],
        mixed_precision="bf16" if job["autocast"] else "no",
    )
    optimizer = flora_opt.Flora(model.parameters(), LR, rank=rank, relative_step=False, scale_parameter=False)
    model, optimizer, batches = accelerator.prepare(
        model, optimizer, torch.utils.data.DataLoader(rows, job["batch_size"])
    )
    for _ in range(TRACED_UPDATES + job["updates"]):
        stopwatch.on_step_begin()
        for batch in batches:
            with accelerator.accumulate(model):
                accelerator.backward(model(**batch, use_cache=False).loss)
                optimizer.step()
                optimizer.zero_grad()
        stopwatch.on_step_end()


def measure(job: dict[str, Any]) -> dict[str, float | None]:
    transformers.logging.set_verbosity_error()
    torch.manual_seed(0)
    config = models.load_model_config(job["model"], job["config_overrides"])
    model = models.auto_class(config).from_config(config, dtype=getattr(torch, job["dtype"])).train()
    weights = sum(weight.nbytes for weight in model.parameters())
    kind, _, setting = job["method"].partition(":")
    if kind == "lora":
        model = add_lora(model, int(setting))
    if not job.get("fuse_experts", True):
        for stack in (weight for weight in model.parameters() if weight.ndim == 3):
            stack.register_hook(lambda gradient: gradient)  # a hook needs the dense gradient, and so the fallback
    stopwatch = Stopwatch(model)
    (run_flora_opt if kind == "flora-opt" else run_trainer)(model, random_rows(config, job), job, stopwatch)
    return {
        "seconds": min(stopwatch.seconds[TRACED_UPDATES:], default=None),
        "peak_mib": round(stopwatch.memory.bytes / 2**20, 1),
        "weights_mib": round(weights / 2**20, 1),
        "process_mib": process_peak_mib(),
    }


if __name__ == "__main__":
    print(json.dumps(measure(json.loads(sys.argv[1]))))
