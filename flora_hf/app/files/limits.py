"""The limits on rows, on their images and on compressed files, whatever their format."""

from typing import Any

MAX_ROW_CHARACTERS = 4 * 2**20
MAX_NESTING = 64
MAX_IMAGE_PIXELS, MAX_IMAGE_BYTES = 64_000_000, 2**27  # of an image in a row
MAX_COMPRESSION_RATIO = 200  # of a binary file; real sheets unpack to 3 to 30 times their size


def too_long(where: str) -> ValueError:
    return ValueError(
        f"{where}: the row is longer than {MAX_ROW_CHARACTERS:,} characters. Split it, or move its images to files."
    )


def too_deep(where: str) -> ValueError:
    return ValueError(f"{where}: the row is nested too deeply, beyond {MAX_NESTING} levels. Flatten it.")


def check_row(row: Any, where: str) -> None:
    size, level = 0, [row]
    for _ in range(MAX_NESTING + 1):
        below: list[Any] = []
        for value in level:
            size += len(value) if isinstance(value, str) else 1
            if isinstance(value, dict | list):
                below.extend(value.values() if isinstance(value, dict) else value)
        if size > MAX_ROW_CHARACTERS:
            raise too_long(where)
        if not below:
            return
        level = below
    raise too_deep(where)
