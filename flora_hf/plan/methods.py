"""The settings that the planner compares, best first."""

from dataclasses import dataclass

LORA_RANK = 32


@dataclass(frozen=True)
class Method:
    name: str
    optim: str
    optim_args: str = ""
    lora_rank: int | None = None

    @property
    def flags(self) -> str:
        flags = [f"--optim {self.optim}"]
        if self.optim_args:
            flags.append(f"--optim_args {self.optim_args}")
        if self.lora_rank:
            flags.append(f"--lora_rank {self.lora_rank}")
        return " ".join(flags)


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
