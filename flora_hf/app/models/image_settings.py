"""The settings of an image processor under which no image takes more than so many tokens.

They are found by trial, and saved with the model, so that it gets its images as it did in training.
"""

import json
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

Settings = dict[str, Any]
Size = tuple[int, int]

# These count tokens, patches or tiles. Others, in `size`, limit a side or the area.
_COUNTS = ("max_soft_tokens", "max_image_tokens", "max_num_patches", "max_patches", "max_tiles", "max_num_tiles")
_OLDER_SIZES = ("min_pixels", "max_pixels")  # in a stored config, they overrule `size`
_PIXELS_PER_TOKEN, _LARGEST_SIDE = 96, 4096  # along a side of the trial image; no known model's token is that wide


def bounded_settings(stored: Mapping[str, Any], tokens_of: Callable[[Size, Settings], int], most: int) -> Settings:
    """Return the changes to the `stored` settings. `tokens_of` counts an image's tokens under some changes."""
    side = min(_LARGEST_SIDE, math.ceil(_PIXELS_PER_TOKEN * math.sqrt(most)))

    def tokens(changes: Settings) -> int:
        return max(tokens_of(size, changes) for size in ((side, side), (side, side // 2)))

    if (fewest := tokens({})) <= most:
        return {}
    changes: Settings = {}
    for name in (name for name in _COUNTS if type(stored.get(name)) is int):
        value = stored[name]
        while value > 1:
            value = value // 2 if value > 16 else value - 1
            try:
                fewest = tokens(changes | {name: value})
            except ValueError:  # some take only a few values
                break
            changes[name] = value
            if fewest <= most:
                return changes
    size = {key: value for key, value in dict(stored.get("size") or {}).items() if value is not None}
    if name := next((name for name in ("longest_edge", "max_pixels") if name in size), ""):

        def at(limit: int) -> Settings:
            return changes | {"size": {key: min(value, limit) for key, value in size.items()}}

        counted, limits = (
            cache(lambda limit: tokens_of((side, side), at(limit))),
            range(min(16, size[name]), size[name]),
        )
        if limits and (fewest := counted(limits[0])) <= most:
            limit = limits[bisect_right(limits, most, key=counted) - 1]
            if limit > side:  # so it is an area, which other shapes than a square would fill with more tokens
                limit = limits[bisect_left(limits, counted(limit), hi=limits.index(limit), key=counted)]
            return at(limit)
    raise ValueError(
        f"--max_image_tokens {most} is too few. This model's processor gives a large image at least {fewest:,} tokens."
    )


def with_settings(files: Mapping[str, bytes], changes: Settings) -> dict[str, bytes]:
    """A model's files, with the changes in those that configure its image processor."""

    def changed(stored: Settings) -> Settings:
        return {
            key: value for key, value in stored.items() if key not in _OLDER_SIZES or "size" not in changes
        } | changes

    result = dict(files)
    for name in files.keys() & {"preprocessor_config.json", "processor_config.json"} if changes else ():
        stored = json.loads(files[name])
        if name == "preprocessor_config.json":
            stored = changed(stored)
        elif isinstance(stored.get("image_processor"), dict):
            stored["image_processor"] = changed(stored["image_processor"])
        result[name] = json.dumps(stored, indent=2).encode()
    return result
