"""Summarization, scored by ROUGE."""

from dataclasses import dataclass

from flora_hf.app.files.columns import Column
from flora_hf.app.tasks.metrics import Rouge
from flora_hf.app.tasks.options import option
from flora_hf.app.tasks.text_to_text import TextToText, TextToTextOptions


@dataclass
class SummarizationOptions(TextToTextOptions):
    text_column: str | None = option(None, "the column with the source (document)")
    summary_column: str = option("summary", "the column with the summary")


class Summarization(TextToText):
    Options = SummarizationOptions
    metric = Rouge

    def columns_of(self, options: SummarizationOptions) -> list[Column]:
        source = options.text_column or "document"
        return [Column(source, "--text_column"), Column(options.summary_column, "--summary_column")]
