"""How a turn's text says where its images are. The text stays a string, so all that handles turns can keep to that.

At first a mark holds what the row said of the image, such as its path. Once that is found, it holds the image's digest,
and so two rows are equal only if their images are.
"""

import base64
import re
from collections.abc import Mapping
from typing import Any

_EDGE = "\ufdef"  # a noncharacter, which Unicode sets aside for such uses
MARK = re.compile(f"{_EDGE}image:([^{_EDGE}]*){_EDGE}")
_SOURCES = ("bytes", "image", "imageurl", "url", "path", "value", "source", "inlinedata", "filedata", "fileuri")


def mark_of(source: str) -> str:
    return f"{_EDGE}image:{source.replace(_EDGE, '')}{_EDGE}"


def source_of(part: Any) -> str:
    """The path or the URL in a typed part. It is empty if the image is in a column."""
    if isinstance(part, bytes):
        return f"data:;base64,{base64.b64encode(part).decode()}"
    if not isinstance(part, Mapping):
        return str(part)
    fields = {str(key).lower().replace("_", ""): value for key, value in part.items() if value}
    if isinstance(data := fields.get("base64", fields.get("data")), str):
        return data if data.startswith("data:") else f"data:;base64,{data}"
    if "fileid" in fields:
        raise ValueError("an image is named by its id at a provider. Download it, and give its path.")
    return next((source_of(fields[key]) for key in _SOURCES if key in fields), "")


def with_typed_parts(turn: Mapping[str, Any]) -> Mapping[str, Any]:
    """The turn as chat templates take one with images."""
    if not isinstance(turn["content"], str) or not MARK.search(turn["content"]):
        return turn
    parts: list[dict[str, str]] = []
    for place, piece in enumerate(MARK.split(turn["content"])):
        if place % 2 or piece:
            parts.append({"type": "image"} if place % 2 else {"type": "text", "text": piece})
    return {**turn, "content": parts}


def texts_of(content: str) -> list[str]:
    """The texts between a turn's images."""
    return MARK.split(content)[::2]
