"""What an export is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

TARGETS = ("lora", "model", "gguf", "ollama")


@dataclass(frozen=True)
class ExportOptions:
    run: str
    to: str
    output_dir: Path
    base: str | None = None
    rank: int | None = None
    blend: float = 1.0
    quantize: str | None = None
    llama_cpp: Path | None = None
    use_cpu: bool = False
    data_flags: Sequence[str] = ()  # such as --train_file and its value

    def __post_init__(self) -> None:
        if not 0 < self.blend <= 1:
            raise ValueError(f"--blend must be above 0 and at most 1, not {self.blend}.")
        if self.rank is not None and self.rank < 1:
            raise ValueError(f"--rank must be at least 1, not {self.rank}.")
        if self.rank and self.to != "lora":
            raise ValueError(f"--rank is for --to lora, and not for --to {self.to}. Drop it.")
        if self.quantize and not self.writes_gguf:
            raise ValueError(f"--quantize is for --to gguf or ollama, and not for --to {self.to}. Drop it.")

    @property
    def writes_gguf(self) -> bool:
        return self.to in ("gguf", "ollama")

    @property
    def needs_base(self) -> bool:
        return self.to == "lora" or self.blend < 1
