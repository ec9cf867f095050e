"""Turns as each API and trainer writes them, against the form that chat templates read."""

import pytest

from flora_hf.app.tasks.chat.tools import read_tools
from flora_hf.app.tasks.chat.turns import is_learned, read_turns


def text(content):
    return {"type": "text", "text": content}


def user(content, **more):
    return {"role": "user", "content": content, **more}


def assistant(content, **more):
    return {"role": "assistant", "content": content, **more}


SUMMARY = [{"type": "summary_text", "text": "Add them."}]
REASONING = {
    "reasoning_content": [assistant("4", reasoning_content="Add them.")],
    "reasoning": [assistant("4", reasoning="Add them.", thinking=True)],
    "thinking": [assistant("4", thinking="Add them.", reasoning_content="")],
    "anthropic": [assistant([{"type": "thinking", "thinking": "Add them.", "signature": "x"},
                             {"type": "redacted_thinking", "data": "x"}, text("4")])],
    "mistral": [assistant([{"type": "thinking", "thinking": [text("Add"), text(" them.")]}, text("4")])],
    "gemini": [{"role": "model", "parts": [{"text": "Add them.", "thought": True}, {"text": "4", "thought": False}]}],
    "openai part": [assistant([{"type": "reasoning", "text": "Add them."}, text("4")])],
    "openai summary": [{"type": "reasoning", "summary": SUMMARY, "encrypted_content": "x"}, assistant("4")],
    "openai item": [{"type": "reasoning", "content": [{"type": "reasoning_text", "text": "Add them."}],
                     "summary": [{"type": "summary_text", "text": "Adding"}]}, assistant("4")],
    "twice": [assistant([{"type": "thinking", "thinking": "Add them."}, text("4")], reasoning="Add them.")],
}  # fmt: skip


@pytest.mark.parametrize("form", REASONING)
def test_reasoning_becomes_one_string_on_its_own_turn(form):
    turns = read_turns([user("2 + 2?"), *REASONING[form], user("Sure?"), assistant("Yes")])
    assert turns == [user("2 + 2?"), assistant("4", reasoning_content="Add them."), user("Sure?"), assistant("Yes")]


def call(id, name, **arguments):
    return {"id": id, "type": "function", "function": {"name": name, "arguments": arguments}}


def result(id, name, content):
    return {"role": "tool", "content": content, "name": name, "tool_call_id": id}


@pytest.mark.parametrize(
    "turns",
    [
        [{"role": "User", "content": "A"}, {"role": "Chatbot", "content": "B"}],
        [{"role": "USER", "message": "A"}, {"role": "CHATBOT", "message": "B"}],
        [{"from": "human", "value": "A"}, {"from": "ai", "value": "B"}],
        [{"type": "human", "content": "A"}, {"type": "ai", "content": "B"}],
        [{"parts": [{"text": "A", "partMetadata": {}}]}, {"role": "model", "parts": ["B"]}],
        [user([{"text": "A"}]), assistant(text("B"))],
    ],
)
def test_roles_and_contents_under_other_names(turns):
    assert read_turns(turns) == [user("A"), assistant("B")]


CALLS = {
    "anthropic": [
        assistant([{"type": "tool_use", "id": "a", "name": "add", "input": {"n": 3}},
                   {"type": "tool_use", "id": "b", "name": "now", "input": {}}]),
        user([{"type": "tool_result", "tool_use_id": "a", "content": [text('{"sum": "fünf"}')]},
              {"type": "tool_result", "tool_use_id": "b", "content": "noon"}]),
    ],
    "gemini": [
        {"role": "model", "parts": [{"functionCall": {"id": "a", "name": "add", "args": {"n": 3}}, "text": None},
                                    {"function_call": {"id": "b", "name": "now"}, "thoughtSignature": "x"}]},
        {"parts": [{"functionResponse": {"name": "add", "response": {"sum": "fünf"}}}]},
        {"role": "function", "parts": [{"function_response": {"name": "now", "response": "noon"}}]},
    ],
    "openai responses": [
        {"type": "function_call", "id": "x", "call_id": "a", "name": "add", "arguments": '{"n": 3}'},
        {"type": "function_call", "id": "y", "call_id": "b", "name": "now", "arguments": "{}"},
        {"type": "function_call_output", "call_id": "a", "output": '{"sum": "fünf"}'},
        {"type": "function_call_output", "call_id": "b", "output": "noon"},
    ],
}  # fmt: skip


@pytest.mark.parametrize("form", CALLS)
def test_calls_and_results_in_typed_parts(form):
    assert read_turns([user("A"), *CALLS[form], assistant("B")]) == [
        user("A"),
        assistant("", tool_calls=[call("a", "add", n=3), call("b", "now")]),
        result("a", "add", '{"sum": "fünf"}'),
        result("b", "now", "noon"),
        assistant("B"),
    ]


def test_text_beside_a_call_or_a_result_is_kept():
    asked = assistant([text("Wait."), {"type": "tool_use", "id": "a", "name": "now", "input": {}}])
    answered = user([{"type": "tool_result", "tool_use_id": "a", "content": "noon"}, text("Hurry.")])
    expected = [assistant("Wait.", tool_calls=[call("a", "now")]), result("a", "now", "noon"), user("Hurry.")]
    assert read_turns([asked, answered]) == expected


def test_results_without_ids_find_their_calls_by_name():
    calls = {"role": "model", "parts": [{"functionCall": {"name": name}} for name in "xy"]}
    results = {"parts": [{"functionResponse": {"name": name, "response": name}} for name in "yx"]}
    assert read_turns([calls, results])[1:] == [result("call00002", "y", "y"), result("call00001", "x", "x")]


def test_tools_get_one_form():
    schema = {"type": "object", "properties": {"type": {"type": "string", "enum": ["STRING"]}}}
    capitals = {"type": "OBJECT", "properties": {"type": {"type": "STRING", "enum": ["STRING"]}}}
    expected = [{"type": "function", "function": {"name": name, "parameters": schema}} for name in "ab"]
    assert read_tools([{"name": name, "input_schema": schema} for name in "ab"]) == expected
    assert read_tools([{"functionDeclarations": [{"name": n, "parameters": capitals} for n in "ab"]}]) == expected
    assert read_tools(expected) == expected


@pytest.mark.parametrize(
    ("marks", "learned"),
    [
        *(({name: False}, False) for name in ("train", "loss", "label", "weight")),
        *(({"train": value}, False) for value in (0, 0.0, "False")),
        ({"train_detail": [{"begin_offset": 0, "end_offset": 0, "train": False}]}, False),
        *(({"label": value}, True) for value in (0, "0", "no", "bad")),
        ({"train": True, "loss": 0.3, "label": None, "weight": 1.0}, True),
    ],
)
def test_a_turn_whose_flag_is_false_is_not_learned(marks, learned):
    first, second = read_turns([assistant("A", **marks), assistant("B")])
    assert (is_learned(first), is_learned(second)) == (learned, True)


@pytest.mark.parametrize(
    ("turn", "message"),
    [
        (assistant("AB", train_detail=[{"train": False}, {"train": True}]), "only a part of a reply is marked"),
        (assistant([text("A") | {"train": False}, text("B")]), "only a part of a reply is marked"),
        ({"role": "user", "parts": [{"fileData": {"fileUri": "a.png"}}]}, "not text: {'fileData'"),
        (user([{"type": "tool_result", "content": [{"type": "document", "source": {}}]}]), "not text: 'document'"),
        (assistant([{"type": "server_tool_use", "name": "search"}]), "not text: 'server_tool_use'"),
        (user({"bytes": b"PNG"}), "expected text, but found b'PNG'"),
    ],
)
def test_what_cannot_be_learned_is_refused(turn, message):
    with pytest.raises(ValueError, match=message):
        read_turns([turn])


def valued(role, kind, value, weight):
    """A turn as LlamaFactory writes it."""
    return {"role": role, "content": [{"type": kind, "value": value}], "loss_weight": weight}


def test_parts_with_a_value_are_read_and_their_weight_decides_what_is_learned():
    asked = valued("user", "text", "2 + 2?", 0.0)
    called = valued("assistant", "tool_call", '{"name": "add", "arguments": {"a": 2}}', 1.0)
    turns = read_turns([asked, valued("assistant", "text", "5", 0.0), asked, called, valued("tool", "text", "4", 0.0)])
    assert [turn["content"] for turn in turns] == ["2 + 2?", "5", "2 + 2?", "", "4"]
    assert [is_learned(turn) for turn in turns] == [False, False, False, True, False]
    assert turns[3]["tool_calls"][0]["function"] == {"name": "add", "arguments": {"a": 2}}


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (valued("assistant", "text", "4", 0.5), "loss_weight 0.5"),
        (valued("assistant", "speech", "4", 1.0), "unknown type .*speech"),
        (assistant([{"type": "text", "body": "4"}]), "under `text` or `value`"),
    ],
)
def test_a_part_or_a_weight_that_is_not_understood_is_refused(reply, cause):
    with pytest.raises(ValueError, match=cause):
        read_turns([user("2 + 2?"), reply])
