"""The images of a conversation, as one model is given them."""

from collections.abc import Sequence
from typing import Any

from flora_hf.app.files.row_images import RowImage
from flora_hf.app.models import source
from flora_hf.app.models.configs import load_model_config
from flora_hf.app.models.processor import ImageProcessor
from flora_hf.app.models.vision import has_vision
from flora_hf.app.tasks.chat.image_marks import MARK, mark_of
from flora_hf.app.tasks.chat.turns import Turn
from flora_hf.app.tasks.images import Images
from flora_hf.packing.images import IMAGES


class ShownImages:
    """Raises a ValueError if the model `name` takes none."""

    def __init__(self, name: str, tokenizer: Any) -> None:
        if not has_vision(config := load_model_config(name)):
            raise ValueError(f"{name} takes only text. Leave the image out, or choose a model with a vision tower.")
        self.processor = ImageProcessor(source.with_processor(name), config)
        self._images, self._known = Images(self.processor, tokenizer), dict[str, RowImage]()

    def marks(self, images: Sequence[RowImage]) -> str:
        """The text that stands for them in a turn."""
        self._known |= {image.digest: image for image in images}
        return "".join(mark_of(image.digest) for image in images)

    def expanded(self, prompt: str, turns: Sequence[Turn]) -> str:
        return self._images.expanded(prompt, self._in(turns))

    def inputs(self, ids: Sequence[int], turns: Sequence[Turn]) -> dict[str, Any]:
        return {IMAGES: self._images.of_batch([self._images.placed(ids, self._in(turns))])}

    def _in(self, turns: Sequence[Turn]) -> list[RowImage]:
        return [self._known[digest] for turn in turns for digest in MARK.findall(turn["content"])]
