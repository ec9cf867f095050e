"""Prompts with images, as training gave them to the model and as a user sends them to a server."""

import base64
import io
from typing import Any, NamedTuple

from flora_hf.app.files.row_images import RowImage, decode_image
from flora_hf.app.tasks.chat.image_marks import MARK, with_typed_parts
from flora_hf.app.tasks.chat.turns import Turn
from flora_hf.packing.images import BatchImages


class ImagePrompt(NamedTuple):
    turns: list[Turn]  # with a mark for each image
    by_digest: dict[str, RowImage]
    ids: list[int]
    images: BatchImages

    def for_ollama(self) -> list[dict[str, Any]]:
        """Ollama puts a turn's images before its text, unless that says where they go."""

        def sent(turn: Turn) -> dict[str, Any]:
            text, images = MARK.sub("[img]", turn["content"]), self._encoded(turn)
            return {"role": turn["role"], "content": text.removeprefix("[img]" * len(images)), "images": images}

        return [*map(sent, self.turns)]

    def for_openai(self) -> list[dict[str, Any]]:
        def sent(turn: Turn) -> dict[str, Any]:
            urls = ({"url": f"data:image/png;base64,{image}"} for image in self._encoded(turn))
            if not isinstance(parts := with_typed_parts(turn)["content"], str):
                parts = [one if "text" in one else {"type": "image_url", "image_url": next(urls)} for one in parts]
            return {"role": turn["role"], "content": parts}

        return [*map(sent, self.turns)]

    def _encoded(self, turn: Turn) -> list[str]:
        """As PNG, and upright. Servers read fewer formats than training does."""
        encoded = []
        for digest in MARK.findall(turn["content"]):
            decode_image(self.by_digest[digest]).save(file := io.BytesIO(), "PNG")
            encoded.append(base64.b64encode(file.getvalue()).decode())
        return encoded
