"""What the tasks make of their rows, and what they tell the user."""

import logging

import pytest
import transformers as hf

from flora_hf.app.tasks.chat.task import Chat
from flora_hf.app.tasks.text_classification import TextClassification
from tests import toy_chat


@pytest.fixture(scope="module")
def tokenizer():
    return toy_chat.tokenizer()


def test_columns_that_are_left_out_are_named_once_and_marked_rows_are_skipped(tokenizer, tmp_path, caplog):
    rows = [
        {"id": 1, "prompt": "A", "completion": "B", "label": True, "note": None, "question": "A"},
        {"id": 2, "prompt": "A", "completion": "C", "label": False, "source": "web", "question": "Q"},
    ]
    files = {f"{split}_file": str(toy_chat.write(tmp_path / f"{split}.jsonl", rows)) for split in ("train", "test")}
    for _ in ("read", "from the cache"):
        caplog.clear()
        splits = Chat(Chat.Options(**files), tokenizer, hf.LlamaConfig()).load_splits(["train", "test"], 0)
        assert caplog.text.count("left out") == caplog.text.count("columns are left out: 'id', 'source'. To use") == 1
        assert "train.jsonl, line 2 is skipped: it is marked as not to be learned" in caplog.text
        assert list(splits["train"].rows["where"]) == [f"{files['train_file']}, line 1"]


@pytest.mark.parametrize(
    ("train", "test", "head", "classes", "meant", "message"),
    [
        ("yes,Yes,Yes,No", "yes,NO", "", "No,Yes", "Yes,No", "'Yes' and 'yes' are read as one class, 'Yes'"),
        ("Yes,Yes,yes,no", "Yes", "yes,no", "yes,no", "yes", "are read as one class, 'yes'"),
        ("1,1.0,1,0", "0.0", "", "0,1", "0", "'1' and '1.0' are read as one class"),
        ("a,A,b", "A,a", "", "A,a,b", "A,a", "'A' and 'a' are learned as different classes"),
        ("US,us", "us,US", "us,US", "us,US", "us,US", "2 rows in use"),
    ],
)
def test_spellings_of_a_class_are_merged_or_reported(
    train, test, head, classes, meant, message, tokenizer, tmp_path, caplog
):
    def write(name, labels):
        return str(toy_chat.write(tmp_path / name, [{"text": name, "label": label} for label in labels.split(",")]))

    caplog.set_level(logging.INFO, "flora_hf")
    config = hf.LlamaConfig(id2label=dict(enumerate(head.split(",")))) if head else hf.LlamaConfig()
    options = TextClassification.Options(train_file=write("a.jsonl", train), test_file=write("b.jsonl", test))
    task = TextClassification(options, tokenizer, config)
    split = task.load_splits(["train", "test"], 0)["test"]
    assert (list(config.id2label.values()), task.has_new_head) == (classes.split(","), not head)
    targets = [config.id2label[index] for index in task.collator(list(split.rows))["labels"].tolist()]
    assert targets == list(split.references) == meant.split(",")
    assert message in caplog.text
