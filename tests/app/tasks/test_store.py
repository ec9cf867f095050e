import tracemalloc

import pytest
import transformers as hf

from flora_hf.app.files.request import Record
from flora_hf.app.tasks import store
from flora_hf.app.tasks.chat.task import Chat
from tests import toy_chat


@pytest.mark.slow
def test_ten_times_the_rows_are_prepared_in_the_same_memory(monkeypatch):
    monkeypatch.setattr(store, "_BATCH_TOKENS", 4000)
    monkeypatch.setattr("flora_hf.app.tasks.chat.task.BATCH_ROWS", 4)
    task = Chat(Chat.Options(), toy_chat.tokenizer(), hf.LlamaConfig())

    def rows(count):
        tracemalloc.start()
        for number in range(count):
            yield task.row_of(Record({"prompt": f"A{number}", "response": "B" * 400}, "here"))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()

    peaks = []
    for count in (30, 300):
        assert len(store.stored_examples(task, [rows(count)], count, None, reuses=False).rows) == count
    assert peaks[1] < 1.5 * peaks[0]
