"""What a conversation is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ChatSettings:
    model: str
    compare: bool = False
    base: str | None = None
    system: str | None = None  # None for the run's
    image: Sequence[str] = ()  # paths of those that open each conversation
    max_new_tokens: int = 1024
    temperature: float | None = None  # None for the model's own sampling settings
    use_cpu: bool = False

    def __post_init__(self) -> None:
        if self.max_new_tokens < 1:
            raise ValueError(f"--max_new_tokens must be at least 1, not {self.max_new_tokens}.")
        if self.temperature is not None and not self.temperature >= 0:
            raise ValueError(f"--temperature must be 0 or more, not {self.temperature}.")
