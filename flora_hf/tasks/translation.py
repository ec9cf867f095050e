"""Translation, scored by SacreBLEU."""

from flora_hf.tasks.files.columns import Column
from flora_hf.tasks.metrics import Bleu
from flora_hf.tasks.options import RecipeOptions
from flora_hf.tasks.text_task import TextToText


class Translation(TextToText):
    metric = Bleu

    def columns_of(self, options: RecipeOptions) -> list[Column]:
        if not options.source_lang or not options.target_lang:
            raise ValueError("Translation needs source_lang and target_lang, the names of its two columns.")
        return [Column(options.source_lang, "--source_lang"), Column(options.target_lang, "--target_lang")]
