"""The images of examples, from where their tokens are to what the model is given for them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from flora_hf.app.files.row_images import RowImage, decode_image
from flora_hf.app.files.terminal import one_line
from flora_hf.app.models.processor import SMALL, ImageProcessor
from flora_hf.packing.division import PlacedImage, TokenRow
from flora_hf.packing.images import BatchImages

# The fields of a `RowImage`, its `tokens`, and the `start` and the `end` of those in its example.
ExampleImage = Mapping[str, Any]


class Images:
    """Joins a model's processor to the images of rows. Batches hold it as their `ImageInputs`."""

    def __init__(self, processor: ImageProcessor, tokenizer: Any) -> None:
        self.processor, self._tokenizer = processor, tokenizer
        self._checked: set[int] = set()
        adds_start = tokenizer("a")["input_ids"][0] == tokenizer.bos_token_id
        self._start: str = tokenizer.bos_token if adds_start else ""

    def tokens_of(self, images: Sequence[RowImage]) -> list[int]:
        if images and (count := min(2, len(images))) not in self._checked:
            self.processor.check(self._tokenizer, count)
            self._checked.add(count)
        return [self.processor.expansion((image.width, image.height)).tokens for image in images]

    def expanded(self, prompt: str, images: Sequence[RowImage]) -> str:
        """The text that the processor tokenizes. Unlike a tokenizer's own chat, it adds a start that a prompt lacks."""
        start = "" if prompt.startswith(self._start) else self._start
        return start + self.processor.expanded(prompt, [(image.width, image.height) for image in images])

    def placed(self, ids: Sequence[int], images: Sequence[RowImage]) -> list[ExampleImage]:
        """Those of a row's images that are among `ids`, which are the first ones."""
        places, done = np.flatnonzero(np.equal(ids, self.processor.token_id)).tolist(), 0
        placed: list[ExampleImage] = []
        for image, tokens in zip(images, self.tokens_of(images), strict=True):
            if own := places[done : (done := done + tokens)]:
                placed.append(image._asdict() | {"tokens": tokens, "start": own[0], "end": own[-1] + 1})
        if sum(image["tokens"] for image in placed) != len(places):
            raise ValueError(f"its text has the token {self._tokenizer.decode(self.processor.token_id)}. Remove that.")
        return placed

    def of_batch(self, by_row: Sequence[Sequence[ExampleImage]]) -> BatchImages:
        return BatchImages(self, [[_placed(image) for image in row] for row in by_row])

    def pixel_inputs(self, sources: Sequence[Any]) -> dict[str, Tensor]:
        return self.processor.pixel_inputs([decode_image(one) if isinstance(one, RowImage) else one for one in sources])

    def token_types(self, ids: Tensor) -> dict[str, Tensor]:
        return self.processor.token_types(ids)

    def sample(self, seed: int) -> TokenRow:
        from PIL import Image

        image = Image.fromarray(np.random.default_rng(seed).integers(256, size=(*SMALL[::-1], 3), dtype=np.uint8))
        ids = np.array(self._tokenizer(self.processor.expansion(SMALL).text, add_special_tokens=False)["input_ids"])
        places = np.flatnonzero(ids == self.processor.token_id)
        return TokenRow(ids, ids, [PlacedImage(places[0], places[-1] + 1, seed, image)])


def in_prompt(example: Mapping[str, Any]) -> list[ExampleImage]:
    """The images before an example's first reply."""
    return [image for image in example.get("images") or () if image["start"] < example["prompt_length"]]


def describe(images: Sequence[ExampleImage]) -> Iterator[str]:
    for number, image in enumerate(images, start=1):
        size = f"{image['width']}x{image['height']} pixels"
        yield f"[image {number}] is {one_line(image['name'], 100)}: {size}, {image['tokens']:,} tokens."


def _placed(image: ExampleImage) -> PlacedImage:
    source = RowImage(*(image[name] for name in RowImage._fields))
    return PlacedImage(image["start"], image["end"], int(source.digest[:15], 16), source)
