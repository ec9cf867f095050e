"""The settings that the planner compares, best first."""

from dataclasses import dataclass

LORA_RANK = 32


@dataclass(frozen=True)
class Method:
    name: str
    optim: str
    optim_args: str = ""
    lora_rank: int | None = None


_FLORA = (
    "rank=256",
    "rank=256,embeddings=true",
    "rank=128,embeddings=true",
    "rank=32",
    "rank=32,embeddings=true",
    "rank=8,embeddings=true",
)
METHODS = (
    Method("adamw", "adamw_torch_fused"),
    Method("adafactor", "adafactor"),
    *(Method(f"flora:{options}", "flora", options) for options in _FLORA),
    Method(f"lora:{LORA_RANK}", "adamw_torch_fused", lora_rank=LORA_RANK),
)
