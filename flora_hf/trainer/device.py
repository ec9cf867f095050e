"""Names the device that a run trains on, and finds a GPU that the installed torch cannot use."""

import os
import platform
import shutil
import subprocess
from functools import cache

import torch

from flora_hf.messages import format_bytes

_INSTALL = "https://pytorch.org/get-started/locally"


def describe_device(device: torch.device) -> str:
    if device.type == "cpu":
        return f"{device}, {torch.backends.cpu.get_cpu_capability()}, threads: {torch.get_num_threads()}"
    if device.type != "cuda":
        return str(device)
    gpu = torch.cuda.get_device_properties(device)
    runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    return f"{device}, {gpu.name}, {format_bytes(gpu.total_memory)}, capability {gpu.major}.{gpu.minor}, {runtime}"


def unusable_gpu() -> str | None:
    """A warning with the way out, if this machine has a GPU that torch does not see, and that nobody hid from it."""
    is_hidden = any(os.environ.get(f"{kind}_VISIBLE_DEVICES") in ("", "-1") for kind in ("CUDA", "HIP"))
    if is_hidden or torch.accelerator.is_available():
        return None
    if name := _nvidia_gpu():
        gpu, cause = f"a GPU, {name}", f"this build has no CUDA. Install one that has, from {_INSTALL}"
        if cuda := torch.version.cuda:
            cause = (
                f"its CUDA {cuda} does not start, most often because the driver is too old. "
                f"Update the driver, or install a build for the CUDA that `nvidia-smi` shows, from {_INSTALL}"
            )
    elif (shutil.which("amd-smi") or shutil.which("rocm-smi")) and not torch.version.hip:
        gpu, cause = "AMD's GPU tools", f"this build has no ROCm. Install one that has, from {_INSTALL}"
    elif platform.system() == "Darwin" and "ARM64" in platform.version():  # the kernel's name, also under Rosetta
        gpu, cause = "Apple's GPU", "MPS needs macOS 14 or later, and a Python that is built for arm64"
    else:
        return None
    return f"This machine has {gpu}, but torch {torch.__version__} can only use the CPU: {cause}."


@cache
def _nvidia_gpu() -> str | None:
    """Ask the driver's own tool, which Linux, Windows and WSL all have."""
    if not (tool := shutil.which("nvidia-smi")):
        return None
    command = [tool, "--query-gpu=name", "--format=csv,noheader"]
    try:
        names = subprocess.check_output(command, stderr=subprocess.DEVNULL, timeout=20)
    except (OSError, subprocess.SubprocessError):
        return None
    return names.decode(errors="replace").strip().partition("\n")[0].strip() or None
