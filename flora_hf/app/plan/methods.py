"""The training methods that the planner knows."""

from dataclasses import dataclass

from flora_hf.config import OptimArgs

OPTIMIZERS = ("flora", "adafactor", "adamw_torch", "adamw_torch_fused")


@dataclass(frozen=True)
class Method:
    optim: str
    options: OptimArgs = OptimArgs()  # FLORA's
    lora_rank: int | None = None
    is_offloaded: bool = False  # said only where it changes how FLORA stores the weights

    @classmethod
    def flora(cls, optim_args: str = "") -> "Method":
        return cls("flora", OptimArgs.parse(optim_args))

    @property
    def trains_weights_with_flora(self) -> bool:
        return self.optim == "flora" and not self.lora_rank

    @property
    def name(self) -> str:
        if self.lora_rank:
            return f"lora:{self.lora_rank}"
        return f"flora:{self.options}" if self.optim == "flora" else self.optim.partition("_")[0]


ADAMW, ADAFACTOR, LORA = Method("adamw_torch_fused"), Method("adafactor"), Method("adamw_torch_fused", lora_rank=32)
_FLORA_ROWS = (
    "rank=256", "rank=256,embeddings=true", "rank=128,embeddings=true", "rank=32", "rank=32,embeddings=true",
    "rank=8,embeddings=true",
)  # fmt: skip
METHODS = (ADAMW, ADAFACTOR, *map(Method.flora, _FLORA_ROWS), LORA)  # the rows of `flora-hf plan`'s table
