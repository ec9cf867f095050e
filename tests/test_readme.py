"""The README's figures are those of the benchmark's file."""

import json

from benchmarks import chat


def test_the_table_is_made_from_the_results():
    shown = chat.BLOCK.search((chat.ROOT / "README.md").read_text(encoding="utf-8"))[0]
    record = json.loads(chat.RESULTS.read_text(encoding="utf-8")) if chat.RESULTS.exists() else None
    assert shown == (chat.markdown(record, "docs/chat.png") if record else "")


def test_each_method_gets_its_own_learning_rates():
    settings = {"adamw_rate": 2, "lora_rate": 20, "flora_rate": 200}
    assert [chat.rates_of(method, settings)[1] for method in chat.TITLES] == [2, 20, 20, 20, 200, 200]
