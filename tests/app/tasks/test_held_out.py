"""What is scored is new to the model: no copy of it, and no row with its prompt, is trained on."""

import datasets
import numpy as np
import pytest
import transformers as hf
from hypothesis import given
from hypothesis import strategies as st

from flora_hf.app.tasks import held_out
from flora_hf.app.tasks.registry import find_task
from tests import toy_chat
from tests.app.tasks.test_chat_templates import turns

WANTED = ["train", "validation", "test"]
EXAMPLE = "Say red.", "It is red"

# For a prompt's number and a reply's: the task, and a row. All rows of one prompt must land on one side.
ROWS = {
    "replies": ("chat", lambda prompt, reply: {"question": f"Say {prompt}.", "answer": f"It is {reply}"}),
    "spellings": ("chat", lambda prompt, reply: {"question": f"Say{' ' * (reply + 1)}{prompt}.", "answer": "It is"}),
    "system prompt": ("chat", lambda prompt, reply: {"messages": turns(f"Say {prompt}.", f"{reply}", system="Be.")}),
    "systems": ("chat", lambda prompt, reply: {"messages": turns(f"Say {prompt}.", "It", system=f"Be {reply}.")}),
    "later turns": ("chat", lambda prompt, reply: {"messages": turns(f"Say {prompt}.", "It", f"And {reply}?", "So")}),
    "worked example": ("chat", lambda prompt, reply: {"messages": turns(*EXAMPLE, f"Say {prompt}.", f"{reply}")}),
    "pairs": ("preference", lambda prompt, reply: {"prompt": f"Say {prompt}.", "chosen": f"{reply}", "rejected": "No"}),
    "summaries": ("summarization", lambda prompt, reply: {"document": f"Say {prompt}.", "summary": f"{reply}"}),
}


def load(task, wanted=WANTED, **options):
    kind = find_task(task)
    return kind(kind.Options(**options), toy_chat.tokenizer(), hf.LlamaConfig()).load_splits(wanted, 0)


def lines_of(split):
    return {int(where.rpartition(" ")[2]) - 1 for where in split.rows["where"]}


@pytest.mark.parametrize("kind", ROWS)
def test_rows_with_one_prompt_land_on_one_side(kind, tmp_path):
    task, row = ROWS[kind]
    file = toy_chat.write(tmp_path / "rows.jsonl", [row(number % 20, number // 20) for number in range(80)])
    splits = load(task, train_file=str(file), train_val_split=0.2)
    trained, held = lines_of(splits["train"]), lines_of(splits["validation"])
    assert (len(trained), len(held)) == (64, 16)
    assert {line % 20 for line in trained}.isdisjoint(line % 20 for line in held)
    assert lines_of(load(task, ["validation"], train_file=str(file), train_val_split=0.2)["validation"]) == held


def test_rows_that_all_have_one_prompt_are_still_held_out(tmp_path):
    file = toy_chat.write(tmp_path / "rows.jsonl", [ROWS["replies"][1](0, number) for number in range(40)])
    splits = load("chat", train_file=str(file), train_val_split=0.2)
    assert (len(splits["train"].rows), len(splits["validation"].rows)) == (32, 8)


@given(st.lists(st.integers(1, 12), min_size=4, max_size=60), st.floats(0.05, 0.4))
def test_no_group_is_divided_and_both_sides_have_rows(prompts, share):
    is_held = held_out.with_new_prompts([[prompt] for prompt in prompts], max(1, int(share * len(prompts))))
    if is_held is None:
        assert 2 * max(map(prompts.count, prompts)) > len(prompts)
    else:
        held, trained = ({*np.array(prompts)[side]} for side in (is_held, ~is_held))
        assert held
        assert trained
        assert held.isdisjoint(trained)


@pytest.mark.parametrize("split", ["validation", "test"])
@pytest.mark.parametrize("trains", [True, False])
def test_training_rows_in_a_scored_file_are_left_out_and_counted(split, trains, tmp_path):
    rows = [{"question": asked, "answer": reply} for asked, reply in toy_chat.pairs(16)]
    files = {"train": rows[:12], split: rows[9:]}
    files = {f"{name}_file": str(toy_chat.write(tmp_path / f"{name}.jsonl", own)) for name, own in files.items()}
    wanted = ["train"] * trains + [split]
    scored = load("chat", wanted, **files)[split]
    assert lines_of(scored) == {3, 4, 5, 6}
    assert (scored.counts["samples"], scored.counts["training_rows_left_out"]) == (4, 3)
    assert len(load("chat", wanted, allow_overlap=True, **files)[split].rows) == 7


def test_a_stream_leaves_out_the_prompts_of_its_held_out_rows(tmp_path):
    (folder := tmp_path / "set").mkdir()
    datasets.Dataset.from_list([ROWS["replies"][1](n % 10, n // 10) for n in range(30)]).to_json(folder / "train.jsonl")
    splits = load("chat", dataset_name=str(folder), streaming=True, max_held_out=4, train_val_split=0.1)
    streamed = {int(example.where.rpartition(" ")[2]) for example in splits["train"].rows.examples(epochs=1)}
    assert (len(splits["validation"].rows), len(streamed)) == (4, 18)
