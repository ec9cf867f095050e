"""All checks in turn, and what they run on."""

import platform
import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.metadata import PackageNotFoundError, version

import torch
import transformers

from flora_hf import __version__
from flora_hf.app.doctor import tiny_models
from flora_hf.app.doctor.costs import Costs
from flora_hf.app.doctor.finding import Finding, examine
from flora_hf.app.doctor.offloading import check_offloading, home_for
from flora_hf.app.doctor.precision import PRECISIONS, Case, check_precision
from flora_hf.messages import format_bytes
from flora_hf.optimizer import Flora

_PACKAGES = ("torch", "transformers", "accelerate", "datasets", "peft", "trl", "liger-kernel")


def find_device(name: str | None) -> torch.device:
    """It becomes the current one."""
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


def surroundings(device: torch.device) -> list[str]:
    """Nothing that tells who or where the user is."""
    versions = [f"flora-hf {__version__}"]
    for package in _PACKAGES:
        try:
            versions.append(f"{package} {torch.__version__ if package == 'torch' else version(package)}")
        except PackageNotFoundError:
            continue
    system = f"Python {platform.python_version()}, {platform.system()} on {platform.machine()}"
    return [", ".join(versions), system, f"Device: {device}{_details(device)}"]


def _details(device: torch.device) -> str:
    if device.type == "cpu":
        return f", {torch.backends.cpu.get_cpu_capability()}, threads: {torch.get_num_threads()}"
    if device.type != "cuda":
        return ""
    card = torch.cuda.get_device_properties(device)
    runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    return f", {card.name}, {format_bytes(card.total_memory)}, capability {card.major}.{card.minor}, {runtime}"


def findings(device: torch.device) -> Iterator[Finding]:
    cases, costs = [Case(lean=False), Case(lean=True)], Costs(device)
    for name, precision in PRECISIONS.items():
        yield examine(name, partial(check_precision, cases, device, precision))
    home = "host" if home_for(device) == "cpu" else "disk"
    yield examine(f"offloading to the {home}", partial(check_offloading, device))
    yield examine("memory", costs.check_memory)
    yield examine("speed", costs.check_speed)
    yield examine("planner", costs.check_planner)
    yield examine("Trainer", check_trainer)


def check_trainer() -> tuple[bool, str]:
    """Whether this release of transformers takes the flag. On the CPU, as it would spread over all cards."""
    model = tiny_models.llama(64, 1, 64)
    row = {name: values[0] for name, values in tiny_models.rows(model, 1, 16).items()}
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder, optim="flora", optim_args="rank=8", learning_rate=1e-3, max_steps=4, logging_steps=1, use_cpu=True,
            save_strategy="no", report_to="none", disable_tqdm=True,
        )  # fmt: skip
        trainer = transformers.Trainer(model, arguments, train_dataset=[row])
        trainer.remove_callback(transformers.PrinterCallback)
        trainer.train()
    first, *_, last = [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]
    is_ours = isinstance(getattr(trainer.optimizer, "optimizer", trainer.optimizer), Flora)
    return is_ours and last < first, f'with optim="flora" the loss goes from {first:.2f} to {last:.2f}'
