"""`flora-hf preview`, on a model folder that has no weights."""

import json

import pytest
import transformers as hf

from flora_hf.app.cli.main import main
from tests import toy_chat
from tests.toy_chat import pairs, write, write_pairs


@pytest.fixture
def preview(tmp_path, capsys):
    toy_chat.tokenizer("thinking").save_pretrained(tmp_path / "model")
    hf.LlamaConfig(vocab_size=310).save_pretrained(tmp_path / "model")

    def run(config, *flags):
        main(["preview", str(config), "--model_name_or_path", str(tmp_path / "model"), *map(str, flags)])
        return capsys.readouterr().out

    return run


def decoded(ids):
    return toy_chat.tokenizer("thinking").decode([token for token in ids if token != -100])


def test_json_is_one_object_for_every_example_held_out_or_not(preview, tmp_path):
    file = write_pairs(tmp_path / "mine.jsonl")
    lines = [json.loads(line) for line in preview("chat", "--train_file", file, "--json").splitlines()]
    for number, (line, (asked, reply)) in enumerate(zip(lines, pairs(), strict=True), start=1):
        assert list(line) == ["origin", "input_ids", "labels"]
        assert line["origin"] == f"{file}, line {number}"
        assert len(line["labels"]) == len(line["input_ids"])
        assert decoded(line["labels"]) == f"{reply}<|im_end|>"
        assert decoded(line["input_ids"]) == (
            f"<|im_start|>user\n{asked}<|im_end|>\n<|im_start|>assistant\n<think></think>{reply}<|im_end|>"
        )


def test_it_shows_examples_columns_lengths_and_what_was_cut_or_skipped(preview, tmp_path):
    replies = ["B", "", "C" * 100, "DD"]
    file = write(tmp_path / "mine.jsonl", [{"id": 7, "question": "A", "answer": reply} for reply in replies])
    shown = preview("chat", "--train_file", file, "--max_length", 60)
    prompt = toy_chat.tokenizer("thinking").encode(
        "<|im_start|>user\nA<|im_end|>\n<|im_start|>assistant\n<think></think>"
    )
    assert shown.count("</think>⟦B<|im_end|>⟧") == 1
    assert "Columns used: 'question', 'answer'\nColumns ignored: 'id'" in shown
    assert f"shortest {len(prompt) + 2}, median {len(prompt) + 3}," in shown
    assert "longest 60." in shown
    assert f"{file}, line 2 is skipped: it has no reply" in shown
    assert f"{file}, line 3 is cut" in shown
    assert "trained with enable_thinking=False" in shown


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], ["</think>B", "R</think>D"]),
        (["--reasoning", "drop"], ["B", "D"]),
        (["--chat_template_kwargs", '{"enable_thinking": false}'], ["B", "D"]),
    ],
)
def test_reasoning_in_a_late_row_turns_thinking_on_for_all(flags, expected, preview, tmp_path):
    file = write(tmp_path / "mine.jsonl", [{"prompt": "A", "response": text} for text in ("B", "<think>R</think>D")])
    for _ in ("first", "from the cache"):
        lines = preview("chat", "--json", "--train_file", file, *flags).splitlines()
        assert [decoded(json.loads(line)["labels"][:-1]) for line in lines] == expected


def test_a_config_gives_the_templates_options_as_a_mapping(preview, tmp_path):
    (config := tmp_path / "mine.yaml").write_text("extends: chat\nchat_template_kwargs:\n  enable_thinking: true\n")
    assert "<think>⟦</think>It is red<|im_end|>⟧" in preview(config, "--train_file", write_pairs(tmp_path / "a.jsonl"))


def test_an_edited_template_file_is_not_served_from_the_cache(preview, tmp_path):
    flags = "--train_file", write_pairs(tmp_path / "mine.jsonl", 1), "--chat_template", tmp_path / "own.jinja"
    for greeting in ("Hello", "Howdy"):
        (tmp_path / "own.jinja").write_text(greeting + toy_chat.CHATML)
        assert f"{greeting}<|im_start|>user" in preview("chat", *flags)


@pytest.mark.parametrize(
    ("config", "flags", "example", "used"),
    [
        ("text", ["--text_column", "de"], "⟦rot<|im_end|>⟧", "'de'"),
        ("translation", ["--source_lang", "de", "--target_lang", "en"], "⟦red<|im_end|>⟧", "'de', 'en'"),
        ("text-classification", ["--text_column", "de", "--label_column_name", "en"], "rot\n⟦red⟧", "'de', 'en'"),
    ],
)
def test_the_other_tasks_on_text(config, flags, example, used, preview, tmp_path):
    (file := tmp_path / "mine.csv").write_text("de,en,note\nrot,red,x\nblau,blue,y\n")
    shown = preview(config, "--train_file", file, *flags)
    assert example in shown
    assert f"Columns used: {used}\nColumns ignored: " in shown
    assert len(preview(config, "--train_file", file, *flags, "--json").splitlines()) == 2


def test_a_stream_shows_its_first_examples(preview, tmp_path):
    (tmp_path / "set").mkdir()
    write_pairs(tmp_path / "set" / "train.jsonl")
    flags = "--dataset_name", tmp_path / "set", "--streaming", "true", "--max_steps", 1, "--max_held_out", 5
    shown = preview("chat", *flags)
    assert "only 5 examples are shown" in shown
    assert "Columns used: 'question', 'answer'" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--json"], "Name a config first"),
        (["chat", "--model_name_or_path", "any"], "There is no data to show"),
        (["vit-base-cifar100"], "image-classification is not one"),
    ],
)
def test_a_mistake_is_one_line(arguments, message, refused):
    assert message in refused(["preview", *arguments])
