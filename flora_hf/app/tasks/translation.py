"""Translation, scored by SacreBLEU.

This file is also the example of a task from a source text to a target text. To add one, copy it, change the options,
the columns and the metric, and add a line to `TASKS` in `registry.py`. A config then selects it with `task: NAME`.
"""

from dataclasses import dataclass

from flora_hf.app.files.columns import Column
from flora_hf.app.tasks.metrics import Bleu
from flora_hf.app.tasks.options import option
from flora_hf.app.tasks.text_to_text import TextToText, TextToTextOptions


@dataclass
class TranslationOptions(TextToTextOptions):
    """Each field becomes a flag and a config key. `option` takes its default and its help text."""

    source_lang: str | None = option(None, "the column with the source text, such as de")
    target_lang: str | None = option(None, "the column with its translation, such as en")


class Translation(TextToText):
    """Translates one column into another. `TextToText` reads the files, tokenizes, generates and scores."""

    Options = TranslationOptions
    metric = Bleu  # a `TextMetric`, which compares the generated texts with the targets

    def columns_of(self, options: TranslationOptions) -> list[Column]:
        """Return the source column and then the target column, each with the flag that error messages suggest."""
        if not options.source_lang or not options.target_lang:
            raise ValueError("Translation needs source_lang and target_lang, the names of its two columns.")
        return [Column(options.source_lang, "--source_lang"), Column(options.target_lang, "--target_lang")]
