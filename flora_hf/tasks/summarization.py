"""Summarization, scored by ROUGE."""

from flora_hf.tasks.files.columns import Column
from flora_hf.tasks.metrics import Rouge
from flora_hf.tasks.options import RecipeOptions
from flora_hf.tasks.text_task import TextToText


class Summarization(TextToText):
    metric = Rouge

    def columns_of(self, options: RecipeOptions) -> list[Column]:
        source = options.text_column or "document"
        return [Column(source, "--text_column"), Column(options.summary_column, "--summary_column")]
