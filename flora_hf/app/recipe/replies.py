"""A few replies of the model, before and after training, for a person to read."""

import json
from pathlib import Path

from flora_hf.app.files.writing import write_atomically


def write_replies(path: Path, **by_moment: list[dict[str, str]]) -> None:
    """Each keyword, such as `before`, has the model's replies to the same rows."""
    rows = [
        {name: text for name, text in replies[0].items() if name != "reply"}
        | {moment: reply["reply"] for moment, reply in zip(by_moment, replies, strict=True)}
        for replies in zip(*by_moment.values(), strict=True)
    ]
    if rows:
        write_atomically(path, json.dumps(rows, indent=2, ensure_ascii=False) + "\n")
