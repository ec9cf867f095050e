"""The list of checks, and a description of the machine that they run on."""

import platform
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib.metadata import PackageNotFoundError, version

import torch
import transformers

from flora_hf import __version__
from flora_hf.app.doctor import tiny_models
from flora_hf.app.doctor.costs import Costs
from flora_hf.app.doctor.finding import Finding, run_check
from flora_hf.app.doctor.offloading import check_offloading, offload_target
from flora_hf.app.doctor.precision import PRECISIONS, Case, check_precision
from flora_hf.optimizer import Flora
from flora_hf.trainer.device import describe_device, unusable_gpu

_PACKAGES = ("torch", "transformers", "accelerate", "datasets", "peft", "trl", "liger-kernel")


def find_device(name: str | None) -> torch.device:
    """Return the device called `name`, by default the first accelerator, and make it torch's current device."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    count = torch.accelerator.device_count() if accelerator else 0
    known = ["cpu", *(f"{accelerator.type}:{index}" for index in range(count) if accelerator)]
    name = name or known[min(1, count)]
    if not {name, f"{name}:0"} & set(known):
        raise ValueError(f"--device {name} is not a device that torch sees here. Choose from: {', '.join(known)}.")
    device = torch.device(name if name in known else f"{name}:0")
    if device.type != "cpu" and count > 1:
        torch.accelerator.set_device_index(device.index)
    return device


def describe_system(device: torch.device) -> list[str]:
    """Return lines on the versions and the hardware. Users paste them in public, so they hold no name or path."""
    versions = [f"flora-hf {__version__}"]
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {torch.__version__ if package == 'torch' else version(package)}")
    system = f"Python {platform.python_version()}, {platform.system()} on {platform.machine()}"
    return [", ".join(versions), system, f"Device: {describe_device(device)}", *filter(None, [unusable_gpu()])]


def findings(device: torch.device) -> Iterator[Finding]:
    """Run the checks one after another, and yield each result as soon as it is known."""
    cases, costs = [Case(lean=False), Case(lean=True)], Costs(device)
    for name, precision in PRECISIONS.items():
        yield run_check(name, partial(check_precision, cases, device, precision))
    storage = "host" if offload_target(device) == "cpu" else "disk"
    yield run_check(f"offloading to the {storage}", partial(check_offloading, device))
    yield run_check("memory", costs.check_memory)
    yield run_check("speed", costs.check_speed)
    yield run_check("planner", costs.check_planner)
    yield run_check("Trainer", check_trainer)


def check_trainer() -> tuple[bool, str]:
    """Check that the installed Trainer trains with `optim="flora"`.

    This runs on the CPU, because a Trainer would otherwise use every GPU, not only the one that was asked for.
    """
    model = tiny_models.llama(64, 1, 64)
    row = {name: values[0] for name, values in tiny_models.random_batch(model, 1, 16).items()}
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder, optim="flora", optim_args="rank=8", learning_rate=1e-3, max_steps=4, logging_steps=1, use_cpu=True,
            save_strategy="no", report_to="none", disable_tqdm=True,
        )  # fmt: skip
        trainer = transformers.Trainer(model, arguments, train_dataset=[row])
        trainer.remove_callback(transformers.PrinterCallback)
        trainer.train()
    first, *_, last = [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]
    uses_flora = isinstance(getattr(trainer.optimizer, "optimizer", trainer.optimizer), Flora)
    return uses_flora and last < first, f'with optim="flora" the loss goes from {first:.2f} to {last:.2f}'
