"""Translation, scored by SacreBLEU."""

from dataclasses import dataclass

from flora_hf.app.files.columns import Column
from flora_hf.app.tasks.metrics import Bleu
from flora_hf.app.tasks.options import option
from flora_hf.app.tasks.text_to_text import TextToText, TextToTextOptions


@dataclass
class TranslationOptions(TextToTextOptions):
    source_lang: str | None = option(None, "the source's column, such as de")
    target_lang: str | None = option(None, "the target's column")


class Translation(TextToText):
    Options = TranslationOptions
    metric = Bleu

    def columns_of(self, options: TranslationOptions) -> list[Column]:
        if not options.source_lang or not options.target_lang:
            raise ValueError("Translation needs source_lang and target_lang, the names of its two columns.")
        return [Column(options.source_lang, "--source_lang"), Column(options.target_lang, "--target_lang")]
