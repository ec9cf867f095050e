"""Every layout of a pair gives the same tokens, and a pair that teaches nothing is skipped and named."""

import csv
import json

import pytest

from flora_hf.app.cli.main import main
from tests import toy_chat

ASKED, BETTER, WORSE = "Say red.", "It is red", "It is blue"
TRANSCRIPT = f"\n\nHuman: {ASKED}\n\nAssistant: "


def turns(*contents, role="role", content="content", names=("user", "assistant")):
    return [{role: names[place % 2], content: text} for place, text in enumerate(contents)]


def reply(text):
    return {"role": "assistant", "content": text}


LAYOUTS = {
    "text": {"prompt": ASKED, "chosen": BETTER, "rejected": WORSE},
    "orca": {"system": "", "question": ASKED, "Chosen": BETTER, "Rejected": WORSE},
    "messages": {"prompt": turns(ASKED), "chosen": [reply(BETTER)], "rejected": [reply(WORSE)]},
    "whole": {"chosen": turns(ASKED, BETTER), "rejected": turns(ASKED, WORSE)},
    "ultrafeedback": {
        "prompt": ASKED, "chosen": turns(ASKED, BETTER), "rejected": turns(ASKED, WORSE),
        "messages": turns(ASKED, BETTER), "score_chosen": 8,
    },
    "hh": {"chosen": TRANSCRIPT + BETTER, "rejected": TRANSCRIPT + WORSE},
    "sharegpt": {
        "conversations": [{"from": "human", "value": ASKED}], "chosen": {"from": "gpt", "value": BETTER},
        "rejected": {"from": "gpt", "value": WORSE},
    },
    "openai": {
        "input": {"messages": turns(ASKED), "tools": [], "parallel_tool_calls": True},
        "preferred_output": [reply(BETTER)], "non_preferred_output": [reply(WORSE)],
    },
}  # fmt: skip


@pytest.fixture
def command(chat_model, tmp_path):
    def arguments(rows, *flags, config="preference", model=chat_model):
        file = toy_chat.write(tmp_path / "pairs.jsonl", rows) if isinstance(rows, list) else rows
        return ["preview", config, *map(str, ("--model_name_or_path", model, "--train_file", file, *flags))]

    return arguments


@pytest.fixture
def learned(command, capsys):
    """For each pair, its two rows as text, each with the text that is learned."""

    def read(*args, tokenizer=None, **options):
        main([*command(*args, **options), "--json"])
        decode = (tokenizer or toy_chat.tokenizer()).decode
        return [
            [
                (decode(row[ids]), decode([label for label in row[labels] if label >= 0]))
                for ids, labels in (("input_ids", "labels"), ("rejected_ids", "rejected_labels"))
            ]
            for row in map(json.loads, capsys.readouterr().out.splitlines())
        ]

    return read


PROMPT = f"<|im_start|>user\n{ASKED}<|im_end|>\n<|im_start|>assistant\n"
EXPECTED = [[(f"{PROMPT}{text}<|im_end|>", f"{text}<|im_end|>") for text in (BETTER, WORSE)]]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_in_json_and_in_a_table(layout, learned, tmp_path):
    row = LAYOUTS[layout]
    with (table := tmp_path / "pairs.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [row, [cell if isinstance(cell, str) else json.dumps(cell) for cell in row.values()]]
        )
    assert learned([row]) == learned(table) == EXPECTED


def test_columns_can_be_named(learned):
    flags = "--prompt_column", "q", "--chosen_column", "good", "--rejected_column", "bad"
    assert learned([{"q": ASKED, "bad": WORSE, "good": BETTER}], *flags) == EXPECTED


def test_replies_in_the_shared_start_are_not_compared(learned):
    start = "Hello", "Hello you", ASKED
    (pair,) = learned([{"chosen": turns(*start, BETTER), "rejected": turns(*start, WORSE)}])
    assert [(("Hello you" in text), own) for text, own in pair] == [(True, own) for _, own in EXPECTED[0]]


def test_reasoning_belongs_to_its_own_reply(learned, tmp_path):
    row = {"prompt": ASKED, "chosen": [reply(BETTER) | {"reasoning_content": "Hm"}], "rejected": WORSE}
    model = toy_chat.save_model(tmp_path / "model", "thinking")
    (pair,) = learned([row], model=model, tokenizer=toy_chat.tokenizer("thinking"))
    assert [own for _, own in pair] == [f"Hm</think>{BETTER}<|im_end|>", f"</think>{WORSE}<|im_end|>"]


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ({"prompt": ASKED, "chosen": BETTER, "rejected": BETTER}, "its two replies are the same."),
        ({"prompt": ASKED, "chosen": "a " * 40 + "b", "rejected": "a " * 41}, "its two replies are the same in the"),
        ({"prompt": ASKED, "chosen": BETTER, "rejected": ""}, "on its rejected side, it has no reply"),
        ({"prompt": ASKED, "chosen": None, "rejected": WORSE}, "on its chosen side, it has no reply"),
        ({"prompt": ASKED * 20, "chosen": BETTER, "rejected": WORSE}, "on its chosen side, its first reply starts"),
        ({"chosen": turns(ASKED, BETTER), "rejected": turns("Other", WORSE)}, "its two conversations differ before"),
        ({"chosen": turns(ASKED, BETTER), "rejected": turns(ASKED)}, "it has no rejected reply"),
    ],
)
def test_a_pair_that_teaches_nothing_is_named(row, reason, command, capsys):
    main(command([LAYOUTS["text"], row], "--max_length", 40))
    shown = capsys.readouterr().out
    assert f"pairs.jsonl, line 2 is skipped: {reason}" in shown
    assert f"⟦{BETTER}<|im_end|>⟧\n\nIt is preferred to:\n⟦{WORSE}<|im_end|>⟧" in shown


@pytest.mark.parametrize("layout", LAYOUTS)
def test_chat_names_the_right_config_for_pairs(layout, command, refused, capsys):
    arguments = command([LAYOUTS[layout]], config="chat")
    if layout == "ultrafeedback":  # its `messages` are a conversation to learn
        main(arguments)
    assert "flora-hf train preference" in (capsys.readouterr().out or refused(arguments))


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ({"messages": turns(ASKED, BETTER)}, "flora-hf train chat"),
        ({"question": ASKED, "answer": BETTER}, "flora-hf train chat"),
        ({"chosen": BETTER, "rejected": WORSE}, "no prompt"),
        ({"messages": turns(ASKED, BETTER), "chosen": BETTER, "rejected": WORSE}, "--prompt_column"),
    ],
)
def test_other_files_get_a_way_out(row, expected, command, refused):
    assert expected in refused(command([row]))
