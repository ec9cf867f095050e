"""How long a run will take, from a short measurement on its device before the model is loaded."""

from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from accelerate import PartialState

from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.offloading import bus_bytes, units_of
from flora_hf.app.plan.predict import CannotPlan
from flora_hf.app.plan.timing import Timer, bus_speed, timing
from flora_hf.app.plan.workload import Workload
from flora_hf.app.recipe import out_of_memory
from flora_hf.app.recipe.examples import Examples
from flora_hf.app.recipe.planned import model_and_workload
from flora_hf.app.recipe.run_plan import RunPlan
from flora_hf.app.recipe.schedule import Schedule
from flora_hf.app.recipe.settings import Recipe
from flora_hf.config import OptimArgs
from flora_hf.messages import logger
from flora_hf.packing.micro_batches import MicroBatch
from flora_hf.packing.packer import Packer
from flora_hf.placement.offload.sketch import can_defer_updates

FEWEST_MULTIPLY_ADDS = 5e11  # a run with less work is over in seconds, even on a CPU
SAMPLED_BATCHES = 8


def announce_time(recipe: Recipe, examples: Examples, plan: RunPlan) -> None:
    """Say nothing where the planner does not cover the run, or the rows are streamed."""
    state, train = PartialState(), examples.splits.get("train")
    if not (recipe.args.do_train and state.is_main_process and train and train.lengths is not None):
        return
    steps = Schedule(recipe, plan.training, examples.splits, state.num_processes).steps
    try:
        seconds = _seconds_of_update(recipe, examples, plan, steps)
    except CannotPlan:
        return
    except Exception as error:  # anyone's model code on random weights. The run itself may still succeed
        logger.info(f"The time of this run could not be measured ({type(error).__name__}: {str(error)[:100]}).")
        return
    finally:
        out_of_memory.release_memory()
        if state.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats()
    if seconds:
        disk = ", if the disk keeps up" * ("disk" in (plan.device_map or {}).values())
        others = "The reference pass, evaluation" if examples.task.compares_pairs else "Evaluation"
        logger.info(
            f"By a short measurement, a step will take about {_in_words(seconds)}, and all {steps:,} about "
            f"{_in_words(steps * seconds)}{disk}. {others} and saving add to that."
        )


def _seconds_of_update(recipe: Recipe, examples: Examples, plan: RunPlan, steps: int) -> float | None:
    args, device = SimpleNamespace(**vars(recipe.args) | dict(plan.training)), PartialState().device
    model, workload = model_and_workload(recipe, examples, args, plan.dtype)
    rows = steps * args.per_device_train_batch_size * args.gradient_accumulation_steps
    if 2 * model.num_parameters() * rows * np.mean(examples.lengths) < FEWEST_MULTIPLY_ADDS:
        return None
    if plan.device_map and workload.device != "gpu":  # a few blocks may not fit, and too much would end the process
        return None
    method = Method(
        args.optim, OptimArgs.parse(args.optim_args if recipe.trains_with_flora else None), recipe.run.lora_rank
    )
    with timing(model, method, workload, device) as timer:
        micro_batches = _sampled_micro_batches(
            recipe, examples, plan, timer, workload, args.per_device_train_batch_size
        )
        tokens = [micro_batch.inputs["input_ids"].numel() for micro_batch in micro_batches]
        # A first step, on the shortest row, builds the kernels and the optimizer's state.
        timer.micro_batch(MicroBatch.of_batch(_batch(examples, [int(np.argmin(examples.lengths))], timer)))
        timer.update()
        # Half of the tokens are in larger micro-batches than this one.
        typical = int(np.argsort(tokens)[np.searchsorted(np.cumsum(sorted(tokens)), sum(tokens) / 2)])
        passes = timer.micro_batch(micro_batches[typical]) * sum(tokens) / tokens[typical]
        seconds = passes * args.gradient_accumulation_steps / SAMPLED_BATCHES + timer.update()
    if not plan.device_map:
        return seconds
    away = [unit for unit in units_of(model) if plan.device_map[unit.paths[0]] in ("cpu", "disk")]
    passes = len(micro_batches) * args.gradient_accumulation_steps / SAMPLED_BATCHES
    moved = bus_bytes(away, passes, can_defer_updates(method.options.config))
    return max(seconds, moved / bus_speed(device))  # weights are copied while others compute


def _sampled_micro_batches(
    recipe: Recipe, examples: Examples, plan: RunPlan, timer: Timer, workload: Workload, batch_size: int
) -> list[MicroBatch]:
    lengths = np.asarray(examples.lengths)
    rows = np.resize(np.random.default_rng(0).permutation(len(lengths)), SAMPLED_BATCHES * batch_size)
    if not plan.micro_batch_tokens:
        rows = rows[np.argsort(lengths[rows])] if recipe.groups_by_length else rows
        return [MicroBatch.of_batch(_batch(examples, batch, timer)) for batch in rows.reshape(-1, batch_size).tolist()]
    packer = Packer(_OneProcess(workload), plan.micro_batch_tokens, recipe.run.share_starts)
    batches = (_batch(examples, batch, timer) for batch in rows.reshape(-1, batch_size).tolist())
    return [micro_batch for batch in batches for micro_batch in packer.split(timer.model, batch)]


def _batch(examples: Examples, rows: list[int], timer: Timer) -> dict[str, Any]:
    """Tokens that the run adds have no embedding in the timed model."""
    last = timer.model.get_input_embeddings().weight.shape[0] - 1
    return {name: values.clamp(max=last) for name, values in examples.training_inputs(rows).items()}


class _OneProcess:
    """What a `Packer` needs of an accelerator. A real one would fix settings that are the Trainer's to choose."""

    num_processes, is_main_process = 1, False

    def __init__(self, workload: Workload) -> None:
        self.device = PartialState().device
        self._dtype = getattr(torch, workload.autocast) if workload.autocast else None

    def unwrap_model(self, model: Any) -> Any:
        return model

    def autocast(self) -> AbstractContextManager[Any]:
        return torch.autocast(self.device.type, self._dtype, enabled=self._dtype is not None)


def _in_words(seconds: float) -> str:
    for unit, size, most in (("seconds", 1, 120), ("minutes", 60, 120), ("hours", 3600, 48)):
        if seconds < most * size:
            return f"{float(f'{seconds / size:.2g}'):g} {unit}"
    return f"{seconds / 86400:.0f} days"
