"""The settings of an image processor under which no image takes more than so many tokens.

They are found by trial, and saved with the model, so that it gets its images as it did in training.
"""

import json
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from flora_hf.app.models.source import PROCESSOR_CONFIGS

Settings = dict[str, Any]
Size = tuple[int, int]

_SIZES, _SMALLEST_SIZE = ("longest_edge", "max_pixels"), 16  # in `size`, these limit a side or the area
# These count tokens, patches or tiles.
_COUNTS = ("max_soft_tokens", "max_image_tokens", "max_num_patches", "max_patches", "max_tiles", "max_num_tiles")
_OLDER_SIZES = ("min_pixels", "max_pixels")  # in a stored config, they overrule `size`
_PIXELS_PER_TOKEN, _LARGEST_SIDE = 96, 4096  # along a side of the trial image; no known model's token is that wide


def bounded_settings(stored: Mapping[str, Any], tokens_of: Callable[[Size, Settings], int], most: int) -> Settings:
    """Return the changes to the `stored` settings. `tokens_of` counts an image's tokens under some changes."""
    side = min(_LARGEST_SIDE, math.ceil(_PIXELS_PER_TOKEN * math.sqrt(most)))

    def tokens(changes: Settings) -> int:
        return max(tokens_of(size, changes) for size in ((side, side), (side, side // 2)))

    changes: Settings = {}
    fewest = tokens(changes)
    for name in (name for name in _COUNTS if type(stored.get(name)) is int):
        value = stored[name]
        while value > 1 and fewest > most:
            value = value // 2 if value > 16 else value - 1
            with suppress(ValueError):  # some take only a few values
                fewest = tokens(changes | {name: value})
                changes[name] = value
    size = {key: value for key, value in dict(stored.get("size") or {}).items() if value is not None}
    if fewest > most and size.keys() & {*_SIZES}:
        changes["size"] = _bounded_size(size, lambda own: tokens_of((side, side), changes | {"size": own}), most, side)
        fewest = tokens(changes)
    if fewest > most:
        raise ValueError(
            f"--max_image_tokens {most} is too few. The processor gives a large image at least {fewest:,} tokens."
        )
    return changes


def _bounded_size(size: Settings, tokens_of: Callable[[Settings], int], most: int, side: int) -> Settings:
    """The largest `size` at which a square of this `side` has at most so many tokens, or else the smallest."""

    def at(limit: int, least: int) -> Settings:
        return {key: min(value, limit if key in _SIZES else least) for key, value in size.items()}

    counted = cache(lambda limit: tokens_of(at(limit, limit)))
    limits = range(_SMALLEST_SIZE, max(_SMALLEST_SIZE, *size.values()) + 1)
    place = max(0, bisect_right(limits, most, key=counted) - 1)
    if limits[place] <= side:
        return at(limits[place], limits[place])
    # So it limits the area. Other shapes would fill what the square leaves of that, and so would a small image that
    # is enlarged to the least area and rounded up.
    area = limits[bisect_left(limits, counted(limits[place]), hi=place, key=counted)]
    return at(area, max(1, area // 4))


def with_settings(files: Mapping[str, bytes], changes: Settings) -> dict[str, bytes]:
    """A model's files, with the changes in those that configure its image processor."""
    configs = {name: json.loads(files[name]) for name in PROCESSOR_CONFIGS if name in files and changes}
    return {**files} | {
        name: json.dumps(own, indent=2).encode() for name, own in changed_files(configs, changes).items()
    }


def changed_files(configs: Mapping[str, Settings], changes: Settings) -> dict[str, Settings]:
    """The image processor has a file of its own, or a section in that of the processor."""

    def changed(stored: Settings) -> Settings:
        overruling = _OLDER_SIZES if "size" in changes else ()
        return {key: value for key, value in stored.items() if key not in overruling} | changes

    def in_file(name: str, stored: Settings) -> Settings:
        if isinstance(section := stored.get("image_processor"), dict):
            return stored | {"image_processor": changed(section)}
        return changed(stored) if stored and name == "preprocessor_config.json" else stored

    return {name: in_file(name, stored) for name, stored in configs.items()}
