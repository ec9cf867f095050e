"""Which devices are fast in bfloat16."""

import torch


def cpu_has_bfloat16() -> bool:
    if not hasattr(torch.cpu, "get_capabilities"):  # torch 2.9
        return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    return any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16"))


def emulates_bfloat16(device: torch.device) -> bool:
    """True for NVIDIA's GPUs before Ampere, such as the T4, though `torch.cuda.is_bf16_supported()` accepts them."""
    return device.type == "cuda" and not torch.version.hip and torch.cuda.get_device_capability(device) < (8, 0)
