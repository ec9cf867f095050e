"""Rows in each layout, against the conversations that they mean."""

from flora_hf.app.tasks.chat.layouts import Named, column_use


def test_the_columns_that_are_used_and_ignored():
    row = {"id": 7, "Question": "A", "de": "B", "answer": "C"}
    assert column_use(row, Named()) == ({"Question": "prompt", "answer": "response"}, ["id", "de"])
    assert column_use(row, Named(response="de")) == ({"Question": "prompt", "de": "response"}, ["id", "answer"])
