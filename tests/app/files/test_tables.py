"""Which row of a table is its header, and what its cells mean."""

import pytest

from flora_hf.app.files.records import read_records
from tests.app.files.test_files import table
from tests.app.files.test_formats import workbook

NAMES = ("input", "output", "question", "answer", "messages")
WORDS = [["hot", "cold"], ["up", "down"], ["big", "small"]]
SENTENCES = [["How are you, Kim?", "Well.\nAnd you?"], ["What is 2 + 2?", "It is 4."]]
DELIMITERS = {"a.csv": ",", "b.csv": ";", "a.tsv": "\t"}
every_kind = pytest.mark.parametrize("name", [*DELIMITERS, "a.xlsx"])


def read(path, rows, unnamed=("prompt", "completion"), **options):
    if path.name in DELIMITERS:
        path.write_text(table(DELIMITERS[path.name], rows[0], rows[1:]), encoding="utf-8")
    else:
        workbook(path, data=rows)
    return [record.values for record in read_records(path, NAMES, unnamed, **options)]


def named(rows, names=("prompt", "completion")):
    return [dict(zip(names, row, strict=True)) for row in rows]


@every_kind
@pytest.mark.parametrize("row", [["input", "output"], ["question", "Frage"]])
def test_a_row_that_looks_like_a_header_below_data_is_data(row, name, tmp_path, caplog):
    for rows in (
        [*WORDS, row, WORDS[1]],
        [WORDS[0], row, *WORDS[1:]],
        [*SENTENCES, row],
        [SENTENCES[0], row, SENTENCES[1]],
    ):
        assert read(tmp_path / name, rows) == named(rows)
        assert read(tmp_path / name, rows, column_names="b,a") == named(rows, "ba")
    assert "is the header, delete the rows above it" in caplog.text


@every_kind
def test_an_empty_row_does_not_turn_the_sentences_above_it_into_a_title(name, tmp_path):
    assert read(tmp_path / name, [*SENTENCES, [], NAMES[:2], *WORDS]) == named([*SENTENCES, NAMES[:2], *WORDS])


@every_kind
def test_a_single_column_may_have_any_delimiter_and_several_titles(name, tmp_path):
    cells = [['[{"a": 1, "b": 2}]'], ["x, y"], ["x; y"]]
    rows = [["Our chats"], ["From the help desk"], ["Checked twice"], ["messages"], *cells]
    assert read(tmp_path / name, rows) == named(cells, ["messages"])


def test_a_space_after_every_delimiter_is_not_text(tmp_path):
    for content, replies in (('a, b\nc, d\ne,"f"\n', ["b", "d", "f"]), ("a, b\nc,d\n", [" b", "d"])):
        (tmp_path / "a.csv").write_text(content)
        assert [values["output"] for values, _ in read_records(tmp_path / "a.csv", NAMES, NAMES[:2])] == replies


@every_kind
def test_a_wide_table_without_a_header_loses_no_rows_either(name, tmp_path):
    rows = [[*row, str(number)] for number, row in enumerate([*WORDS, ["input", "output"], *WORDS])]
    with pytest.raises(ValueError, match="no header, and 3 columns"):
        read(tmp_path / name, rows)
    assert read(tmp_path / name, rows, column_names="a,b,c") == named(rows, "abc")


@every_kind
@pytest.mark.parametrize(
    "above",
    [[["Our pairs"]], [["Team", "Sales"]], [["Source", "Kim's notes"], []], [["Exported by", "Kim"], ["Rows:", "2"]]],
)
def test_titles_and_notes_above_a_header_are_no_data(above, name, tmp_path, caplog):
    assert read(tmp_path / name, [*above, ["answer", "question"], *SENTENCES]) == named(SENTENCES, NAMES[3:1:-1])
    assert ("the rows above it are left out" in caplog.text) == (len(above[0]) == 2)


@pytest.mark.parametrize("title", ["Our pairs, final", '"Our pairs'])
def test_a_title_with_a_comma_or_a_lone_quote_is_no_data(title, tmp_path):
    (tmp_path / "a.csv").write_text(f"{title}\n{table(',', NAMES[:2], SENTENCES)}")
    records = read_records(tmp_path / "a.csv", NAMES, NAMES[2:4])
    assert [record.values for record in records] == named(SENTENCES, NAMES[:2])


@every_kind
@pytest.mark.parametrize(
    "cell",
    [
        "Long " * 50 + "\n| input | output |\n|---|---|\n| 1 | 2 |",
        "| input | output |" + "\n| 1 | 2 |" * 60,
        "Use | input | output | as its header.",
        "As CSV:\ninput,output\n1,2",
    ],
    ids=["later line", "first line", "one line", "csv"],
)
def test_a_table_inside_a_cell_is_no_header(cell, name, tmp_path):
    for rows in ([["Make a table.", cell], *SENTENCES], [*SENTENCES, ["Make a table.", cell]]):
        assert read(tmp_path / name, rows) == named(rows)
        assert read(tmp_path / name, [["id", "messages"], *rows]) == named(rows, ("id", "messages"))


@every_kind
def test_a_spreadsheets_error_is_an_empty_cell(name, tmp_path):
    errors, texts = ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NV"], ["N/A", "#1", "#WOW!", "Excel says #N/A"]
    rows = read(tmp_path / name, [NAMES[:2], *(["Q", cell] for cell in errors + texts)])
    assert [row["output"] for row in rows] == [""] * len(errors) + texts
