"""The README's figures are those of the benchmark's file."""

import json

from benchmarks import chat


def test_the_table_is_made_from_the_results():
    shown = chat.BLOCK.search((chat.ROOT / "README.md").read_text(encoding="utf-8"))[0]
    record = json.loads(chat.RESULTS.read_text(encoding="utf-8")) if chat.RESULTS.exists() else None
    assert shown == (chat.markdown(record, "docs/chat.png") if record else "")
