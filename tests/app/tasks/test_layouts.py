"""Rows in each layout, against the conversations that they mean."""

import json

import pandas
import pytest

from flora_hf.app.files.records import read_records
from flora_hf.app.tasks.chat.layouts import KNOWN_COLUMNS, ConversationReader, Named, column_use
from flora_hf.app.tasks.chat.turns import is_learned
from tests.app.tasks.test_turns import assistant, call, text, user


def turns_of(row, **named):
    return ConversationReader(Named(**named)).read(row).turns


def turns_in(path):
    return [turns_of(values) for values, _ in read_records(path, KNOWN_COLUMNS, ("prompt", "completion"))]


def system(content):
    return {"role": "system", "content": content}


def test_the_columns_that_are_used_and_ignored():
    row = {"id": 7, "Question": "A", "de": "B", "answer": "C"}
    assert column_use(row, Named()) == ({"Question": "prompt", "answer": "response"}, ["id", "de"])
    assert column_use(row, Named(response="de")) == ({"Question": "prompt", "de": "response"}, ["id", "answer"])
    row = {"instruction": "A", "prompt": "Q: A", "output": "B", "label": 3, "train": True, "reasoning": "on"}
    assert column_use(row, Named()).ignored == ["prompt", "label", "reasoning"]


@pytest.mark.parametrize(
    "reply",
    [
        '[{"text": "Käse", "kind": "food"}, {"text": "茶", "kind": "drink"}]',
        '{"name": "Zoë", "tags": [1, null, true]}',
        '["a", "b"]',
        "[1, 2.5]",
        '[{"type": "PERSON", "text": "Kim"}]',
        '[{"from": "EUR", "value": 3}]',
        "{}",
    ],
)
def test_a_reply_that_is_data_is_learned_as_json(reply):
    expected = [user("A"), assistant(reply)]
    assert turns_of({"prompt": "A", "output": json.loads(reply)}) == expected
    assert turns_of({"prompt": "A", "output": reply}) == expected
    assert turns_of({"messages": [user("A"), assistant(json.loads(reply))]}) == expected


@pytest.mark.parametrize("reply", ["[]", '[{"text": "a"}, {"text": "b"}]', '[{"type": "text", "text": "a", "x": 3}]'])
def test_a_column_holds_data_unless_it_holds_typed_text_beyond_doubt(reply):
    assert turns_of({"prompt": "A", "output": json.loads(reply)})[1] == assistant(reply)
    assert turns_of({"prompt": "A", "output": [text("B"), text("C")]})[1] == assistant("BC")


@pytest.mark.parametrize(
    ("row", "prompt"),
    [
        ({"question": "Q", "context": ["One.", "Two."]}, "Q\n\nOne.\nTwo."),
        ({"question": "Q", "contexts": [{"text": "One."}, {"text": "Two."}]}, "Q\n\nOne.\nTwo."),
        ({"question": "Q", "context": [{"title": "É", "text": "One."}, "Two."]},
         'Q\n\n{"title": "É", "text": "One."}\nTwo.'),
        ({"question": ["One.", "Two."]}, "One.\nTwo."),
        ({"instruction": "Sort.", "input": [3, 1]}, "Sort.\n\n[3, 1]"),
        ({"question": "Q", "instruction": "I"}, "I\n\nQ"),
        ({"question": "Q", "instruction": ""}, "Q"),
        ({"context": "C", "input": "N", "query": "Q", "instruction": "I"}, "I\n\nQ\n\nN\n\nC"),
        ({"input": "N", "context": "C"}, "N\n\nC"),
        ({"prompt": "P", "problem": "Q"}, "P\n\nQ"),
        ({"prompt": "Solve Q now.", "question": "Q"}, "Solve Q now."),
        ({"instruction": "I", "input": "N", "prompt": "### I\n### N\n### B"}, "I\n\nN"),
        ({"instruction": "I", "question": "I", "user": "kim"}, "I"),
        ({"question": "Q", "choices": ["red", "blue"]}, "Q\n\nA. red\nB. blue"),
        ({"question": "Q", "options": "['red' 'blue']"}, "Q\n\nA. red\nB. blue"),
        ({"question": "Q", "choices": {"text": ["red", "blue"], "label": ["1", "2"]}}, "Q\n\n1. red\n2. blue"),
        ({"question": "Q", "choices": [{"label": "x", "text": "red"}]}, "Q\n\nx. red"),
        ({"question": "Q", "options": {"A": "red", "B": "blue", "C": None}}, "Q\n\nA. red\nB. blue"),
        ({"question": "Q", "choices": ["(a) red", "(b) blue"]}, "Q\n\n(a) red\n(b) blue"),
        ({"question": "Q", "choices": "red or blue"}, "Q\n\nred or blue"),
        ({"question": "Q", "Option B": "blue", "Option A": "red"}, "Q\n\nA. red\nB. blue"),
        ({"question": "3 or 5?", "choices": [3, 5]}, "3 or 5?\n\nA. 3\nB. 5"),
        ({"question": "Q (A) red (B) blue", "choices": ["red", "blue"]}, "Q (A) red (B) blue"),
        ({"question": "", "choices": ["red", "blue"]}, ""),
        ({"question": "Q", "options": {"temperature": 1}}, "Q"),
    ],
)  # fmt: skip
def test_all_that_belongs_to_the_prompt_is_in_it_once(row, prompt):
    assert turns_of(row | {"answer": "B"}) == [user(prompt), assistant("B")]


@pytest.mark.parametrize(
    ("row", "turns"),
    [
        ({"question": "Q", "choices": ["x", "y"], "answer": 1}, [user("Q\n\nx\ny"), assistant("1")]),
        ({"system_message": "S", "question": "Q", "answer": "4"}, [system("S"), user("Q"), assistant("4")]),
        ({"systemPrompt": "S", "messages": [user("Q")]}, [system("S"), user("Q")]),
        ({"question": "Q", "reasoning": "R", "answer": "4"}, [user("Q"), assistant("4", reasoning_content="R")]),
        ({"messages": [user("Q"), assistant("4")], "thinking": ["R", "S"]},
         [user("Q"), assistant("4", reasoning_content="R\nS")]),
        ({"question": "Q", "reasoning": "R", "answer": "<think>S</think>4"},
         [user("Q"), assistant("<think>S</think>4")]),
        ({"problem": "Q", "solution": "Halve 8.", "answer": 4}, [user("Q"), assistant("Halve 8.\n\n4")]),
        ({"problem": "Q", "solution": "Reduce 14.", "answer": 4}, [user("Q"), assistant("Reduce 14.\n\n4")]),
        ({"problem": "Q", "solution": r"So $\boxed{4}$.", "answer": "4"}, [user("Q"), assistant(r"So $\boxed{4}$.")]),
        ({"problem": "Q", "solution": "S", "answer": None}, [user("Q"), assistant("S")]),
        ({"messages": [user("Q")], "response": "4"}, [user("Q"), assistant("4")]),
        ({"messages": [user("Q"), assistant("4")], "prompt": "Q", "response": "5"}, [user("Q"), assistant("4")]),
        ({"messages": [user("Q"), assistant("4")], "prompt": "Why?", "response": "So."},
         [user("Q"), assistant("4"), user("Why?"), assistant("So.")]),
        ({"messages": [user("Q")], "response": [text("Wait."), {"type": "tool_use", "id": "a", "name": "now"}]},
         [user("Q"), assistant("Wait.", tool_calls=[call("a", "now")])]),
        ({"messages": None, "prompt": "Q", "response": "4"}, [user("Q"), assistant("4")]),
        ({"contents": "A page.", "question": "Q", "answer": "4"}, [user("Q"), assistant("4")]),
    ],
)  # fmt: skip
def test_the_other_parts_of_a_row_are_used(row, turns):
    assert turns_of(row) == turns


def test_a_column_that_the_user_names_is_not_extended():
    row = {"instruction": "I", "question": "Q", "solution": "S", "answer": "4", "label": False}
    assert turns_of(row, prompt="question", response="label") == [user("Q"), assistant("false")]
    assert turns_of(row | {"label": True}, response="answer") == [user("I\n\nQ"), assistant("4")]


WRITERS = {
    "a.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "a.json": lambda frame, path: frame.to_json(path, orient="records"),
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "a.parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_row_whose_flag_is_false_is_not_learned_but_a_class_is_no_flag(name, tmp_path):
    flags = {"label": [True, False, None, True], "train": [1, 1, 1, 0], "loss": [0.5, 1.5, 2.5, 3.5]}
    for columns, learned in ((flags, [1, 0, 1, 0]), ({"label": [0, 1]}, [1, 1]), ({"label": ["no", "bad"]}, [1, 1])):
        WRITERS[name](pandas.DataFrame(columns).assign(prompt="A", completion="B"), tmp_path / name)
        assert [sum(map(is_learned, turns)) for turns in turns_in(tmp_path / name)] == learned


def node(parent, role, *parts, children=(), **more):
    message = {"author": {"role": role}, "content": {"content_type": "text", "parts": list(parts)}, "recipient": "all"}
    return {"parent": parent, "children": list(children), "message": message | more}


HIDDEN = {"metadata": {"is_visually_hidden_from_conversation": True}}
TREE = {
    "root": {"parent": None, "children": ["empty"], "message": None},
    "empty": node("root", "system", "", children=["hidden"]),
    "hidden": node("empty", "user", "About me", children=["system"], **HIDDEN),
    "system": node("hidden", "system", "S", children=["ask"]),
    "ask": node("system", "user", "A", children=["retry", "search"]),
    "retry": node("ask", "assistant", "Another try", create_time=2),
    "search": node("ask", "assistant", "query", children=["found"], recipient="web"),
    "found": node("search", "tool", "A page", children=["reply"]),
    "reply": node("found", "assistant", "B \ue200cite\ue202turn0search0\ue201", create_time=1),
}
EXPORT = {"title": "T", "moderation_results": [], "mapping": TREE, "current_node": "reply"}
GEMINI = {
    "systemInstruction": {"role": "system", "parts": [{"text": "S"}]},
    "contents": [{"role": "user", "parts": [{"text": "A"}]}, {"role": "model", "parts": [{"text": "B"}]}],
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("row", [GEMINI, EXPORT], ids=["gemini", "chatgpt"])
@pytest.mark.parametrize("count", [1, 2])
def test_gemini_and_chatgpt_in_every_file_type(row, count, name, tmp_path):
    WRITERS[name](pandas.DataFrame([row] * count), tmp_path / name)
    assert turns_in(tmp_path / name) == [[system("S"), user("A"), assistant("B")]] * count


def test_an_export_without_a_current_node_follows_the_newest_branch():
    assert turns_of({"mapping": TREE})[-1] == assistant("Another try")


def test_an_export_keeps_thoughts_and_speech_and_learns_no_broken_reply():
    thoughts = {"content_type": "thoughts", "thoughts": [{"summary": "Adding", "content": "R"}]}
    messages = [
        node("", "user", {"content_type": "audio_transcription", "text": "A"}, {"content_type": "audio_asset_pointer"}),
        node("", "assistant", content=thoughts),
        node("", "assistant", content={"content_type": "reasoning_recap", "content": "Thought for 2s"}),
        node("", "assistant", "B"),
        node("", "assistant", 'In \ue200entity\ue202["city", "Ulm", 0]\ue201.'),
        node("", "user", "C"),
        node("", "assistant", "D", metadata={"finish_details": {"type": "interrupted"}}),
        node("", "user", {"content_type": "image_asset_pointer"}, "What is this?"),
        node("", "assistant", "A cat."),
    ]
    tree = {f"n{index}": message | {"parent": f"n{index - 1}"} for index, message in enumerate(messages)}
    assert turns_of({"mapping": tree, "current_node": "n8"}) == [
        user("A"), assistant("B\n\nIn Ulm.", reasoning_content="R"), user("C"), assistant("D", weight=0),
    ]  # fmt: skip


@pytest.mark.parametrize("tree", ["text", {"b": node(None, "user", "A")}, {"a": node("a", "user", "A")}])
def test_a_broken_export_is_refused(tree):
    with pytest.raises(ValueError, match="not a tree of messages"):
        turns_of({"mapping": tree, "current_node": "a"})


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("column", ["text", "conversation"])
def test_text_with_a_template_applied_points_to_train_text(column, name, tmp_path):
    templated = "<|im_start|>user\nHi, you<|im_end|>\n<|im_start|>assistant\nHello<|im_end|>"
    WRITERS[name](pandas.DataFrame({column: [templated] * 3}), tmp_path / name)
    with pytest.raises(ValueError, match="`flora-hf train text`"):
        turns_in(tmp_path / name)
