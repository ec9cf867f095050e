"""The layouts in which people keep images beside conversations: in typed parts, or in a column."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flora_hf.app.files.cells import structured
from flora_hf.app.files.columns import normalize
from flora_hf.app.files.images import ENDINGS
from flora_hf.app.files.row_images import RowImage, find_image
from flora_hf.app.tasks.chat.image_marks import MARK, mark_of
from flora_hf.app.tasks.chat.layouts import Named, holds_prompt, holds_response, pair_columns
from flora_hf.app.tasks.chat.turns import Conversation, Turn
from flora_hf.app.tasks.options import NO_COLUMN

IMAGE_COLUMNS = ("image", "images", "image_path", "file_name")  # these mark a table's header
_COLUMN = re.compile(r"(?:image|img)s?(?:_?(?:path|file|url|name)s?|_?(\d+))?")
_MAYBE = re.compile(r"(file_?)?(name|path)s?|files?|photos?|pictures?|screenshots?")  # if their cells look like images
_CAPTIONS = ("text", "caption", "ground_truth")
# The line break beside a mark only sets it apart. The chat template decides what stands around an image.
_TYPED_MARK = re.compile(r"\r?\n<image>\Z|<image>(\r?\n)?")


class ImageReader:
    """Finds out which rows have images. `column` is the one that the user chose, if any."""

    def __init__(self, column: str | None, named: Named) -> None:
        self._column, self._named = column, named
        self._of_text = {normalize(name) for name in named if name}
        self._has_listed = False
        self._stray_mark: str | None = None  # the first row with an <image> and no image

    def split(self, record: Mapping[str, Any]) -> tuple[Mapping[str, Any], list[Any]]:
        """Return the rest of a row, and the images in its columns."""
        free = {name: cell for name, cell in record.items() if normalize(name) not in self._of_text}
        columns = _image_columns(free, self._column)
        rest = {name: cell for name, cell in record.items() if name not in columns}
        listed = _listed_images(record, columns)
        self._has_listed |= bool(listed)
        return _with_prompt_and_reply(rest, self._named) if listed else rest, listed

    def has_images(self, conversation: Conversation, listed: list[Any], where: str) -> bool:
        if listed or any(MARK.search(turn["content"]) for turn in conversation.turns):
            return True
        if any("<image>" in turn["content"] for turn in conversation.turns if turn["role"] == "user"):
            self._stray_mark = self._stray_mark or where
        return False

    def check_marks(self) -> None:
        """Among rows of text alone, <image> is text. Beside rows that list images, it is a mark without one."""
        if self._stray_mark and self._has_listed:
            raise ValueError(
                f"{self._stray_mark}: the row has an <image> mark, but lists no image. Add it, or drop the mark."
            )


def _image_columns(record: Mapping[str, Any], chosen: str | None) -> list[str]:
    """The columns with a row's images. Only numbered ones, such as `image_1` and `image_2`, go together."""
    if chosen == NO_COLUMN:
        return []
    if chosen:
        return [name for name in record if normalize(name) == normalize(chosen)][:1]  # a row without images may lack it
    found = {name: match[1] for name in record if (match := _COLUMN.fullmatch(normalize(name)))}
    if plain := [name for name, number in found.items() if not number]:
        return sorted(plain, key=lambda name: (not record[name], len(name)))[:1]
    likely = [name for name, cell in record.items() if _MAYBE.fullmatch(normalize(name)) and _looks_like_image(cell)]
    return sorted(found, key=lambda name: int(found[name])) or likely[:1]


def _listed_images(record: Mapping[str, Any], columns: list[str]) -> list[Any]:
    cells = (structured(record[name], "the images") for name in columns)
    listed = [image for cell in cells for image in (cell if isinstance(cell, list) else [cell])]
    return [image for image in listed if image is not None and not (isinstance(image, str) and not image.strip())]


def _with_prompt_and_reply(rest: dict[str, Any], named: Named) -> dict[str, Any]:
    """Images may be all of the prompt, and a caption the reply, as in a folder with `metadata.jsonl`."""
    captions = [name for caption in _CAPTIONS for name in rest if normalize(name) == caption and name not in named]
    if captions and not (named.response or named.messages or holds_response(rest) or pair_columns(tuple(rest))):
        rest["completion"] = rest.pop(captions[0])
    return rest if named.prompt or named.messages or holds_prompt(rest) else {"prompt": ""} | rest


def with_found_images(
    conversation: Conversation, listed: list[Any], folder: Path, found: dict[str, RowImage]
) -> Conversation:
    """Mark each image by its digest, and add it to `found`. `listed` are those of the row's columns."""
    turns = _with_places(conversation.turns, len(listed))
    waiting = iter(listed)

    def find(mark: re.Match[str]) -> str:
        image = find_image(mark[1] or next(waiting), folder)
        found[image.digest] = image
        return mark_of(image.digest)

    for turn in turns:
        if turn["role"] == "assistant" and MARK.search(turn["content"]):
            raise ValueError("a reply has an image, but a model writes only text. Move it into the user's turn.")
    return conversation._replace(turns=[turn | {"content": MARK.sub(find, turn["content"])} for turn in turns])


def _with_places(turns: list[Turn], listed: int) -> list[Turn]:
    """Give the turns an empty mark for each listed image. Without any marks, the images open the first question."""
    parts = [source for turn in turns for source in MARK.findall(turn["content"])]
    if not parts:
        turns = [
            turn | {"content": _TYPED_MARK.sub(mark_of(""), turn["content"])} if turn["role"] != "assistant" else turn
            for turn in turns
        ]
    places = sum(MARK.findall(turn["content"]).count("") for turn in turns)
    if places == listed:
        return turns
    first = next((place for place, turn in enumerate(turns) if turn["role"] == "user"), None)
    if places or parts or first is None:
        raise ValueError(
            f"the row lists {listed} image{'s' * (listed != 1)}, but its turns have a place for {places}. Give each "
            "listed image one <image> mark or one empty part of the type `image`, or none of them any."
        )
    opened = turns[first] | {"content": mark_of("") * listed + turns[first]["content"]}
    return [*turns[:first], opened, *turns[first + 1 :]]


def _looks_like_image(cell: Any) -> bool:
    first = cell[0] if isinstance(cell, list) and cell else cell
    if isinstance(first, Mapping):
        return bool(first.get("bytes")) or _looks_like_image(first.get("path"))
    return isinstance(first, str) and (first.strip().lower().endswith(ENDINGS) or first.startswith("data:image/"))
