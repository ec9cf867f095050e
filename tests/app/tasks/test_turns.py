"""Turns as each API and trainer writes them, against the form that chat templates read."""

import pytest

from flora_hf.app.tasks.chat.turns import read_turns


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
