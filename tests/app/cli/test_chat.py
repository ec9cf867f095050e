"""`flora-hf train chat`, from a user's file to a model that answers."""

import json
import re

import pandas as pd
import pytest
import torch
import transformers as hf

from tests import toy_chat
from tests.toy_chat import arguments, pairs, train, write, write_pairs

PAIRS = [*pairs(6), ("    indented {{ x }}", "  def f():\n      return 1")]


def loss_by_hand(folder, conversations):
    """ChatML, with each stretch tokenized by itself, and each row alone."""
    model, tokenizer = hf.AutoModelForCausalLM.from_pretrained(folder), hf.AutoTokenizer.from_pretrained(folder)
    losses = []
    for conversation in conversations:
        stretches = []
        for role, text in conversation:
            stretches += [(f"<|im_start|>{role}\n", False), (f"{text}<|im_end|>", role == "assistant"), ("\n", False)]
        tokens = [(token, learned) for text, learned in stretches for token in tokenizer.encode(text)]
        scores = model(torch.tensor([[token for token, _ in tokens]])).logits[0].log_softmax(-1)
        losses += [-scores[at - 1, token].item() for at, (token, learned) in enumerate(tokens) if learned]
    return sum(losses) / len(losses)


def turn(role, content):
    return {"role": role, "content": content}


def plain(asked, reply):
    return [("user", asked), ("assistant", reply)]


def long(asked, reply):
    return [("system", "Be brief"), *plain("Hello", "Hi"), *plain(asked, reply)]


def as_messages(conversation):
    return [turn(*pair) for pair in conversation]


SPEAKERS = {"system": "system", "user": "human", "assistant": "gpt"}
CALL = {"type": "function", "function": {"name": "add", "arguments": {"n": 3}}}
# A row for each pair, the conversation that it means, and any flags.
LAYOUTS = {
    "messages": (lambda q, a: {"messages": as_messages(long(q, a))}, long),
    "parts": (lambda q, a: {"messages": [turn(r, [{"type": "text", "text": t}]) for r, t in long(q, a)]}, long),
    "calls": (
        lambda q, a: {"messages": [turn("user", q), turn("assistant", "") | {"tool_calls": [CALL]},
                                   turn("tool", "4"), turn("assistant", a)]},
        lambda q, a: [*plain(q, '<tool_call>\n{"name": "add", "arguments": {"n": 3}}\n</tool_call>'),
                      *plain("<tool_response>\n4\n</tool_response>", a)],
    ),
    "sharegpt": (lambda q, a: {"conversations": [{"from": SPEAKERS[r], "value": t} for r, t in long(q, a)]}, long),
    "alpaca": (
        lambda q, a: {"instruction": q, "input": "More" * ("red" in q), "output": a},
        lambda q, a: plain(q + "\n\nMore" * ("red" in q), a),
    ),
    "history": (lambda q, a: {"system": "Be brief", "history": [["Hello", "Hi"]], "instruction": q, "output": a}, long),
    "completion": (lambda q, a: {"prompt": q, "completion": a}, plain),
    "completion-turns": (
        lambda q, a: {"prompt": as_messages(long(q, a)[:-1]), "completion": [turn("assistant", a)]}, long
    ),
    "question": (lambda q, a: {"Question": q, "Answer": a}, plain),
    "response": (lambda q, a: {"id": 7, "prompt": q, "response": a}, plain),
    "named": (lambda q, a: {"de": q, "en": a, "answer": "x"}, plain, "--prompt_column=de", "--response_column=en"),
    "named-turns": (lambda q, a: {"talk": as_messages(long(q, a))}, long, "--messages_column", "talk"),
}  # fmt: skip
WRITERS = {
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "csv": lambda frame, path: frame.to_csv(path),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}
FILES = [
    *((layout, "jsonl") for layout in LAYOUTS),
    *((layout, "csv") for layout in ("calls", "sharegpt", "alpaca", "completion-turns")),
    *(("calls", "parquet"), ("messages", "xlsx")),
]


@pytest.fixture(scope="module")
def opinionated(tmp_path_factory):
    """With large weights, each token has a loss of its own, so a wrong mask shows."""
    return toy_chat.save_model(tmp_path_factory.mktemp("model"), initializer_range=0.5, num_hidden_layers=1)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("layout", "ending"), FILES)
def test_eval_loss_is_the_mean_over_the_replies_tokens(layout, ending, opinionated, tmp_path):
    row, meaning, *flags = LAYOUTS[layout]
    WRITERS[ending](pd.DataFrame([row(*pair) for pair in PAIRS]), file := tmp_path / f"rows.{ending}")
    flags += ["--do_train", "false", "--do_predict", "false", "--per_device_eval_batch_size", 3]
    results = train(opinionated, tmp_path / "run", "--validation_file", file, *flags)
    expected = loss_by_hand(opinionated, [meaning(*pair) for pair in PAIRS])
    assert results["eval_loss"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("family", "flags"),
    [("gemma", []), ("base", []), ("base", ["--chat_template", toy_chat.CHATML])],
    ids=["its own template", "the default", "one with a new token"],
)
def test_the_printed_lines_load_a_model_that_answers_and_stops(family, flags, tmp_path, capsys):
    model = toy_chat.save_model(tmp_path / "model", family)
    file = write(tmp_path / "mine.jsonl", [{"prompt": f"Hello{'!' * n}", "response": "red"} for n in range(1, 9)])
    flags = [*flags, "--learning_rate", 2e-2, "--max_steps", 20, "--total_batch_size", 2]
    results = train(model, tmp_path / "run", "--train_file", file, *flags)
    assert results["eval_loss"] < results["before_loss"] / 4
    (reply,) = json.loads((tmp_path / "run" / "replies.json").read_text())
    assert reply["before"] != reply["after"] == reply["reference"] == "red"
    printed = capsys.readouterr()
    assert re.search(r"⟦red<[^<]+>⟧", printed.err)
    assert ("has no chat template" in printed.err) == (family == "base" and "--chat_template" not in flags)
    exec(printed.out.partition("To use it:")[2].replace("]))", "], do_sample=False))"), {})
    assert "{'role': 'assistant', 'content': 'red'}" in capsys.readouterr().out


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("reply", "prompt_end", "written"),
    [
        ("red", "<think></think>", "red"),
        ("<think>Say</think>red", "<think>", "Say</think>red"),
    ],
    ids=["plain", "with reasoning"],
)
def test_the_saved_model_thinks_if_its_replies_did(reply, prompt_end, written, tmp_path, capsys):
    base = toy_chat.save_model(tmp_path / "model", "thinking")
    file = write(tmp_path / "mine.jsonl", [{"prompt": f"Hello{'!' * n}", "response": reply} for n in range(1, 9)])
    flags = ["--learning_rate", 1e-2, "--max_steps", 40, "--total_batch_size", 2, "--do_predict", "false"]
    train(base, tmp_path / "run", "--train_file", file, *flags)
    assert ("trained with enable_thinking=False" in capsys.readouterr().err) == (reply == "red")
    tokenizer, model = (kind.from_pretrained(tmp_path / "run") for kind in (hf.AutoTokenizer, hf.AutoModelForCausalLM))
    prompt = tokenizer.apply_chat_template([turn("user", "Hello!")], add_generation_prompt=True, return_tensors="pt")
    text = tokenizer.decode(model.generate(**prompt, max_new_tokens=20, do_sample=False)[0])
    assert text.endswith(f"assistant\n{prompt_end}{written}<|im_end|>")


def test_the_held_out_rows_are_named_seeded_and_never_trained_on(opinionated, tmp_path):
    rows = pairs(30) * 2  # each has a copy
    file = write(tmp_path / "mine.jsonl", [{"question": asked, "answer": reply} for asked, reply in rows])
    flags = ["--train_file", file, "--train_val_split", 0.1, "--max_steps", 1]
    results = train(opinionated, tmp_path / "run", *flags, "--learning_rate", 0.1)
    named = (tmp_path / "run" / "held_out.txt").read_text()
    lines = [int(line.removeprefix(f"{file}, line ")) for line in named.splitlines()]
    assert (results["train_samples"], results["validation_samples"]) == (54, 6)
    assert [line + 30 for line in lines[:3]] == lines[3:]
    held = [plain(*rows[line - 1]) for line in lines]
    assert results["before_loss"] == pytest.approx(loss_by_hand(opinionated, held), rel=1e-5)
    assert results["eval_loss"] == pytest.approx(loss_by_hand(tmp_path / "run", held), rel=1e-5)
    train(opinionated, tmp_path / "again", *flags, "--seed", 1, "--do_train", "false")
    assert (tmp_path / "again" / "held_out.txt").read_text() == named


def test_rows_that_are_skipped_or_cut_are_counted_and_named(chat_model, tmp_path, capsys):
    rows = [("A", "B"), ("A", " "), ("", "B"), ("A" * 50, "B"), ("A", "B" * 50)]
    file = write(tmp_path / "mine.jsonl", [{"prompt": asked, "response": reply} for asked, reply in rows])
    for run in ("first", "from the cache"):
        flags = ["--validation_file", file, "--do_train", "false", "--max_length", 30]
        results = train(chat_model, tmp_path / run, *flags)
        assert [results[f"validation_{count}"] for count in ("samples", "rows_skipped", "rows_cut")] == [2, 3, 1]
        said = capsys.readouterr().err
        for line, reason in ((2, "it has no reply"), (3, "it has no prompt"), (4, "its first reply starts beyond")):
            assert f"{file}, line {line} is skipped: {reason}" in said


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"messages": [turn("user", "A"), turn("asistant", "B")]}, "the role 'asistant' is unknown. Did you mean"),
        ({"messages": [turn("user", [{"type": "image_url"}])]}, "the row has an image, but the model"),
        ({"messages": [{"speaker": "me", "text": "A"}]}, "a turn needs `role` and `content`"),
        ({"messages": "Hello"}, "a conversation must be a list of turns"),
        ({"conversations": [{"from": "function_call", "value": "add(3)"}]}, "could not read a tool call as JSON"),
        ({"text": "Hello"}, "found no conversation in the columns 'text'. Name a list of turns with --messages_column"),
        ({"prompt": "\ud800", "response": "B"}, "the row holds half of a surrogate pair"),
    ],
)
def test_a_broken_row_is_named_by_file_and_line(row, message, chat_model, tmp_path, refused):
    file = write(tmp_path / "mine.jsonl", [{"prompt": "A", "response": "B"}, row])
    assert f"{file}, line 2: {message}" in refused(arguments(chat_model, tmp_path / "run", "--train_file", file))
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--chat_template", "missing.jinja"], "missing.jinja is neither a file"),
        (["--chat_template_kwargs", "{enable_thinking:false}"], "is not a JSON object"),
        (["--chat_template_kwargs", '{"enable_thinking": false}'], "has no option 'enable_thinking'"),
        (["--reasoning", "hide"], "invalid choice: 'hide'"),
        (["--prompt_column", "ask"], "the column 'ask' is missing"),
        (["--max_length", 10**6], "but the model has 2048 positions"),
        (["--max_length", 3], "has no row to use"),
        (["--streaming", "true", "--max_steps", 1], "streaming is for a hub data set"),
        ([], "too few different rows to hold some out"),
    ],
)
def test_a_mistake_in_the_flags_is_one_line(flags, message, chat_model, tmp_path, refused):
    file = write_pairs(tmp_path / "mine.jsonl", 1)
    assert message in refused(arguments(chat_model, tmp_path / "run", "--train_file", file, *flags))
