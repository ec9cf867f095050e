"""What an export is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

TARGETS = ("lora", "model", "gguf", "ollama")
PROGRAMS = {"gguf": "llama.cpp", "ollama": "Ollama"}  # that run a GGUF file
_ONLY_FOR = {
    **dict.fromkeys(("rank", "fit_steps", "with_embeddings_and_norms"), ("lora",)),
    **dict.fromkeys(("quantize", "no_check"), tuple(PROGRAMS)),
}


@dataclass(frozen=True)
class ExportOptions:
    run: str
    to: str
    output_dir: Path
    base: str | None = None
    rank: int | None = None
    fit_steps: int | None = None
    with_embeddings_and_norms: bool = False
    blend: float = 1.0
    quantize: str | None = None
    llama_cpp: Path | None = None
    use_cpu: bool = False
    no_check: bool = False
    data_flags: Sequence[str] = ()  # such as --train_file and its value

    def __post_init__(self) -> None:
        if not 0 < self.blend <= 1:
            raise ValueError(f"--blend must be above 0 and at most 1, not {self.blend}.")
        if self.rank is not None and self.rank < 1:
            raise ValueError(f"--rank must be at least 1, not {self.rank}.")
        if self.fit_steps is not None and self.fit_steps < 0:
            raise ValueError(f"--fit_steps must be 0 or more, not {self.fit_steps}.")
        for name, targets in _ONLY_FOR.items():
            if self.to not in targets and getattr(self, name) != getattr(ExportOptions, name):
                raise ValueError(f"--{name} is for --to {' or '.join(targets)}, and not for --to {self.to}. Drop it.")

    @property
    def writes_gguf(self) -> bool:
        return self.to in PROGRAMS
