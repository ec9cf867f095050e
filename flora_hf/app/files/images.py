"""Reading image files, and listing those in a folder for each class."""

import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from flora_hf.messages import logger

ENDINGS = (".bmp", ".gif", ".jpeg", ".jpg", ".png", ".ppm", ".pgm", ".tif", ".tiff", ".webp")
_DECODERS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")  # Pillow would hand some others to outside programs
_ORIENTATION, _SIDEWAYS = 0x0112, (5, 6, 7, 8)  # the tag of EXIF, and its values that swap the sides
_TURNS = {
    2: "FLIP_LEFT_RIGHT", 3: "ROTATE_180", 4: "FLIP_TOP_BOTTOM", 5: "TRANSPOSE", 6: "ROTATE_270", 7: "TRANSVERSE",
    8: "ROTATE_90",
}  # fmt: skip


def list_images(folder: Path) -> list[tuple[Path, str]]:
    """List each image with its class, in a fixed order. Hidden files, as macOS adds to archives, are ignored."""
    found, others = [], []
    for top in sorted(folder.iterdir()):
        for path in sorted(top.rglob("*")) if top.is_dir() else [top]:
            parts = path.relative_to(folder).parts
            if path.is_dir() or any(part.startswith((".", "__MACOSX")) for part in parts):
                continue
            if path.suffix.lower() not in ENDINGS:
                others.append(path)
            elif len(parts) == 1:
                raise ValueError(f"{path} has no class. Move it into a folder of {folder} that is named for its class.")
            else:
                found.append((path, top.name))
    if not found:
        raise ValueError(f"{folder} has no images ({', '.join(ENDINGS)}) in a folder for each class.")
    if others:
        logger.warning(f"{folder}: {len(others):,} files are skipped for their endings, such as {others[0]}.")
    return found


def check_image(path: Path) -> None:
    """Check that an image can be opened. Only its header is read, which is fast enough for a large data set."""
    with _opened({"path": str(path)}):
        pass


def measure_image(stored: Mapping[str, Any], max_pixels: int) -> tuple[int, int]:
    """Return the width and the height of the upright image. It is decoded, since a file may end too early."""
    with warnings.catch_warnings(action="ignore"), _opened(stored) as file:  # Pillow warns of large ones
        width, height = file.size
        if width * height > max_pixels:
            raise ValueError(
                f"{stored['path']} has {width}x{height} pixels, over the limit of {max_pixels:,}. Shrink it."
            )
        is_turned = file.getexif().get(_ORIENTATION) in _SIDEWAYS and file.format != "TIFF"  # its size is upright
        file.draft(None, (1, 1))  # a JPEG decodes faster at a small scale
        file.load()
    return (height, width) if is_turned else (width, height)


def read_image(stored: Mapping[str, Any], background: str | None = None) -> Any:
    """Return an upright RGB image, from its `bytes` or else its `path`. Without a `background`, alpha is dropped."""
    from PIL import Image

    with _opened(stored) as file:
        file.load()  # this turns a TIFF, and drops its tag
        # Pillow's `exif_transpose` writes the other tags again, and fails on one that a camera gave the wrong type.
        turn = _TURNS.get(file.getexif().get(_ORIENTATION))
        image = file.transpose(Image.Transpose[turn]) if turn else file
        if image.mode.startswith("I;16"):  # Pillow would clip it to white
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        if background and image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, background), image.convert("RGBA"))
        return image.convert("RGB")


@contextmanager
def _opened(stored: Mapping[str, Any]) -> Iterator[Any]:
    from PIL import Image

    name = stored.get("path") or "An image of the data set"
    try:
        with Image.open(io.BytesIO(stored["bytes"]) if stored.get("bytes") else name, formats=_DECODERS) as image:
            if image.mode in ("I", "F"):
                raise ValueError(f"{name} has 32-bit pixels, whose range is unknown. Save it with 8 or 16 bits.")
            yield image
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{name} is not a readable image ({error}). Replace or remove it.") from None
