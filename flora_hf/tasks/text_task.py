"""What the tasks on text share."""

from abc import abstractmethod
from typing import Any

from transformers import AutoTokenizer

from flora_hf.files.columns import Column
from flora_hf.models.configs import auto_class
from flora_hf.tasks import data
from flora_hf.tasks.batches import Collator, padding_id
from flora_hf.tasks.options import FileOptions
from flora_hf.tasks.task import Split, Task


class TextTask(Task):
    reads_text = True

    def __init__(self, options: FileOptions, tokenizer: Any, model_config: Any) -> None:
        self.options = options
        self.processor = self.tokenizer = tokenizer
        self.collator, self.auto_class = Collator(padding_id(tokenizer)), auto_class(model_config)
        self.is_encoder_decoder: bool = model_config.is_encoder_decoder
        self.columns = self.columns_of(options)
        self._positions: int | None = getattr(model_config, "max_position_embeddings", None)
        if tokenizer.eos_token_id is None:
            raise ValueError(f"The tokenizer {tokenizer.name_or_path} has no end-of-text token to stop at.")

    @staticmethod
    def load_processor(name: str) -> Any:
        return AutoTokenizer.from_pretrained(name, trust_remote_code=False)

    def load_split(self, split: str) -> Split:
        return data.load_split(self.options, self.columns, self.tokenize, split)

    @abstractmethod
    def columns_of(self, options: Any) -> list[Column]:
        """The columns to read."""

    @abstractmethod
    def tokenize(self, *texts: list[str]) -> dict[str, list[Any]]:
        """`input_ids`, `labels` and `cut` for a batch of rows, given as one list per column."""

    def _check_fits(self, length: int, flags: str) -> None:
        if self._positions and 0 < self._positions < length:
            raise ValueError(f"{flags} is {length} tokens, but the model has {self._positions} positions. Lower it.")

    def _encode(self, texts: list[str], special: bool = False, target: bool = False) -> list[list[int]]:
        argument = {"text_target" if target else "text": texts}
        return self.tokenizer(**argument, add_special_tokens=special, verbose=False)["input_ids"]
