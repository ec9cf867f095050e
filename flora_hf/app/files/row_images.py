"""The images that rows name or hold. Each is checked when its row is read, and decoded again when it is needed."""

import base64
import binascii
import hashlib
import os
import re
import stat
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes
from urllib.request import url2pathname

from flora_hf.app.files.images import measure_image, read_image
from flora_hf.app.files.limits import MAX_IMAGE_BYTES, MAX_IMAGE_PIXELS
from flora_hf.messages import format_bytes

INLINE = "the image in the row"  # the name of one that has no file
_ADDRESS = re.compile(r"[a-z][a-z\d+.-]+://|[/\\]{2}", re.IGNORECASE)  # Windows reads \\host\share over the network


class RowImage(NamedTuple):
    name: str  # as the row gives it, for messages
    path: str  # absolute, or empty if the row holds the image itself
    content: bytes  # empty if it has a path
    digest: str  # of its bytes
    stamp: str  # changes when its file is written
    width: int  # once it is upright
    height: int


def find_image(source: Any, folder: Path) -> RowImage:
    """`source` is a path from `folder`, a `data:` URL, bytes, or an object with `bytes` or a `path`."""
    if isinstance(source, Mapping):
        source = next((source[key] for key in ("bytes", "path", "url") if source.get(key)), source)
    if isinstance(source, str) and (source := source.strip())[:5].lower() == "data:":
        source = _content_of(source)
    if isinstance(source, bytes) and source:
        size = measure_image({"bytes": source, "path": INLINE}, MAX_IMAGE_PIXELS)
        return RowImage(INLINE, "", source, _digest(source), "", *size)
    if not isinstance(source, str) or not source:
        raise ValueError(f"{source!r:.60} is no image. Give a path, a data: URL, or the bytes of an image file.")
    name = url2pathname(source[7:]) if source.lower().startswith("file:///") else source
    if _ADDRESS.match(name):
        raise ValueError(
            f"the image {source[:100]} is on the network, and a row never makes a run fetch anything. Download it, and "
            "give its path. If its column is not meant as images, pass --image_column none."
        )
    path = os.path.abspath(folder / os.path.expanduser(name))
    if not (stamp := stamp_of(path)):
        raise ValueError(
            f"the image {source[:100]!r} is missing: there is no file {path[:300]!r}. A path starts from the folder of "
            "the file that names it. If its column is not meant as images, pass --image_column none."
        )
    return _in_file(path, stamp)._replace(name=source)


def stamp_of(path: str) -> str:
    """Empty unless it is a regular file. Reading a pipe or a device might never end."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return ""
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}" if stat.S_ISREG(status.st_mode) else ""


def decode_image(image: RowImage) -> Any:
    """Return it upright and in RGB, with white behind what is transparent."""
    has_file = bool(image.path and stamp_of(image.path))
    content = Path(image.path).read_bytes() if has_file else image.content
    if _digest(content) != image.digest:
        raise ValueError(f"The image {image.path} has changed or gone since the run read its rows. Put it back.")
    return read_image({"bytes": content, "path": image.name}, background="white")


@lru_cache(maxsize=1024)  # several rows often ask about one image
def _in_file(path: str, stamp: str) -> RowImage:
    if (size := os.path.getsize(path)) > MAX_IMAGE_BYTES:
        raise ValueError(f"{path} has {format_bytes(size)}, and an image may have {format_bytes(MAX_IMAGE_BYTES)}.")
    width, height = measure_image({"path": path}, MAX_IMAGE_PIXELS)  # first, as it stops at the start of other files
    return RowImage(path, path, b"", _digest(Path(path).read_bytes()), stamp, width, height)


def _content_of(url: str) -> bytes:
    header, _, data = url.partition(",")
    try:
        return (
            base64.b64decode(unquote_to_bytes(data) + b"==") if header.endswith(";base64") else unquote_to_bytes(data)
        )
    except binascii.Error as error:
        raise ValueError(f"the data: URL of an image is not valid base64 ({error}).") from None


def _digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=16).hexdigest()
