"""Predicting the next token of plain text, scored by perplexity."""

import math
from dataclasses import dataclass
from typing import Any

from flora_hf.files.columns import Column
from flora_hf.tasks.options import FileOptions, option
from flora_hf.tasks.task import Scored, Split
from flora_hf.tasks.text_task import TextTask


@dataclass
class LanguageModelingOptions(FileOptions):
    text_column: str | None = option(None, "the column with the text (text)")
    block_size: int = option(512, "tokens of a row")


class LanguageModeling(TextTask):
    Options = LanguageModelingOptions

    def __init__(self, options: LanguageModelingOptions, tokenizer: Any, model_config: Any) -> None:
        super().__init__(options, tokenizer, model_config)
        self.block_size = options.block_size
        if self.is_encoder_decoder:
            name = model_config.name_or_path or model_config.model_type
            raise ValueError(f"language-modeling needs a decoder-only model, which {name} is not.")
        if self.block_size < 2:
            raise ValueError(f"block_size={self.block_size} leaves no token to predict. Use at least 2.")
        self._check_fits(self.block_size, "block_size")

    def columns_of(self, options: LanguageModelingOptions) -> list[Column]:
        return [Column(options.text_column or "text", "--text_column")]

    def test(self, trainer: Any, split: Split) -> Scored:
        loss = trainer.predict(split.rows).metrics["test_loss"]
        return Scored({"loss": loss, "perplexity": math.exp(min(loss, 700))})

    def tokenize(self, *texts: list[str]) -> dict[str, list[Any]]:
        """A long text becomes several rows, which overlap by the token that the next one predicts from."""
        documents = [[*ids, self.tokenizer.eos_token_id] for ids in self._encode(texts[0], special=True)]
        size = self.block_size
        blocks = [ids[start : start + size] for ids in documents for start in range(0, len(ids) - 1, size - 1)]
        return {"input_ids": blocks, "labels": blocks, "cut": [False] * len(blocks)}
