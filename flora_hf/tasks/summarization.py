"""Summarization, scored by ROUGE."""

from typing import Any

from flora_hf.tasks.files.columns import Column
from flora_hf.tasks.metrics import Rouge
from flora_hf.tasks.options import RecipeOptions
from flora_hf.tasks.task import TextToText


class Summarization(TextToText):
    def columns_of(self, options: RecipeOptions) -> list[Column]:
        source = options.text_column or "document"
        return [Column(source, "--text_column"), Column(options.summary_column, "--summary_column")]

    def score(self, predictions: list[str], references: list[str]) -> dict[str, Any]:
        return Rouge(keep_in_memory=True).compute(predictions=predictions, references=references)
