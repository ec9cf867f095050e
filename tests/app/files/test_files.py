import csv
import gzip
import io
import json

import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flora_hf.app.files import json_scanner, limits
from flora_hf.app.files.columns import Column
from flora_hf.app.files.configs import load_config
from flora_hf.app.files.records import read_records
from flora_hf.app.files.rows import read_rows
from flora_hf.app.files.text import TextFile

COLUMNS = [Column("source_text", "--text_column"), Column("summary", "--summary_column")]
ROWS = [['Grüße, "alle"; 5 €\nzweite Zeile', "NA"], ["007", "null"], ["'1e-4'", "1.50"]]
RECORDS = [{"id": index, "source_text": source, "summary": summary} for index, (source, summary) in enumerate(ROWS)]
JSON_LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


def table(delimiter=",", header=("source_text", "summary"), rows=ROWS):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter, lineterminator="\n").writerows([header, *rows])
    return buffer.getvalue()


def parquet():
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(RECORDS), buffer)
    return buffer.getvalue()


def zstd(content):
    return pyarrow.compress(content, "zstd", asbytes=True)


def read(folder, name, content, columns=COLUMNS, **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(read_rows(folder / name, columns, **options))


TEXTS = {
    "a.jsonl": JSON_LINES,
    "blank.jsonl": "\n" + JSON_LINES.replace("}\n", "}\n \n"),
    "lines.json": JSON_LINES,
    "array.JSON": json.dumps(RECORDS, indent=2, ensure_ascii=False),
    "wrapped.json": json.dumps({"version": 1, "data": RECORDS}),
    "nested.jsonl": "\n".join(json.dumps({"pair": record}) for record in RECORDS),
    "a.csv": table(),
    "semicolons.csv": table(";"),
    "a.tsv": table("\t"),
    "spreadsheet.txt": table("\t"),
    "title.csv": "Summary of 2024, final\n,,\n" + table() + ",\n\n",
    "fenced.csv": f"```csv\n{table()}```\n",
    "fenced.jsonl": f"```json\n// made by a model\n{JSON_LINES}```",
    "noted.json": json.dumps(
        {"source_text": dict(enumerate(a for a, _ in ROWS)), "summary": {i: ROWS[i][1] for i in (2, 0, 1)}, "note": "x"}
    ),
    "hint.csv": "sep=;\n" + table(";"),
    "names.csv": table(header=(" Source Text", "SUMMARY ")),
}
SAVINGS = {
    "clean": lambda content: content.encode(),
    "bom": lambda content: content.encode("utf-8-sig"),
    "utf-16": lambda content: content.encode("utf-16"),
    "unmarked utf-16": lambda content: content.encode("utf-16-be"),
    "windows": lambda content: content.replace("\n", "\r\n").encode("cp1252"),
    "gzip": lambda content: gzip.compress(content.encode()),
    "zstd": lambda content: zstd(content.encode()[:9]) + zstd(content.encode()[9:]),
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("saving", SAVINGS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(name, saving, tmp_path):
    ending = {"gzip": ".gz", "zstd": ".zst"}.get(saving, "")
    assert read(tmp_path, name + ending, SAVINGS[saving](TEXTS[name])) == ROWS


def test_a_download_that_the_browser_unpacked_keeps_its_ending(tmp_path):
    assert read(tmp_path, "a.jsonl.gz", JSON_LINES) == ROWS


def test_a_code_page_is_found_far_into_a_file(tmp_path):
    rows = [["The kettle boils.", "It does."]] * 20_000 + [["Der Kessel ist schön groß.", "Für fünf Tassen."]]
    assert read(tmp_path, "a.csv", table(rows=rows).encode("cp1252")) == rows


def test_parquet(tmp_path):
    assert read(tmp_path, "a.parquet", parquet()) == read(tmp_path, "a.parquet.gz", gzip.compress(parquet())) == ROWS
    assert read(tmp_path, "a.parquet.zst", zstd(parquet())) == ROWS


def test_plain_text_has_a_row_per_line(tmp_path):
    assert read(tmp_path, "a.txt", 'one\t"two\n\nthree\tfour\t') == [["one", '"two'], ["three", "four"]]
    assert read(tmp_path, "b.txt", "text\n\na\tb\n", COLUMNS[:1]) == [["text"], ["a\tb"]]


def test_plain_text_with_one_named_column_is_no_document(tmp_path):
    (tmp_path / "a.txt").write_text("messages\n[]\n[]\n")
    assert [values for values, _ in read_records(tmp_path / "a.txt", ["messages"], "ab")] == [{"messages": "[]"}] * 2


def test_quotes_in_a_raw_tsv_stand_for_themselves(tmp_path):
    rows = [['"Hello," she said', "a"], ['"unclosed', "b"], ["c", 'closed"']]
    for start in (0, 1):
        content = "source_text\tsummary\n" + "".join("\t".join(row) + "\n" for row in rows[start:])
        assert read(tmp_path, "a.tsv", content) == rows[start:]


def test_json_numbers_keep_their_spelling_and_null_is_empty(tmp_path):
    assert read(tmp_path, "a.jsonl", '{"source_text": 1.50, "summary": null}') == [["1.50", ""]]


@given(
    st.lists(st.lists(st.text("ab ,;\"'\n\t{}[]é", min_size=1, max_size=9).map("x{}x".format), min_size=2, max_size=2))
)
def test_any_text_survives_csv_and_json_across_buffer_refills(tmp_path_factory, rows):
    folder, records = tmp_path_factory.mktemp("rows"), [{"source_text": a, "summary": b} for a, b in rows]
    assert read(folder, "a.csv", table(rows=rows)) == rows
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_scanner, "MAX_ROW_CHARACTERS", 170)
        patch.setattr(TextFile.pieces, "__defaults__", (7,))
        assert read(folder, "a.json", json.dumps(records)) == rows


def test_an_unclear_code_page_names_the_flag_that_settles_it(tmp_path):
    content = table(rows=[["Привет, мир", "да"]]).encode("cp1251")
    with pytest.raises(ValueError, match=r"a.csv is not UTF-8.*--encoding cp1251"):
        read(tmp_path, "a.csv", content)
    assert read(tmp_path, "a.csv", content, encoding="cp1251") == [["Привет, мир", "да"]]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "a.jsonl",
            JSON_LINES + '\n{"source_text": "a", "summary": \n' + JSON_LINES,
            "a.jsonl, line 5: .*not valid JSON",
        ),
        ("a.jsonl", JSON_LINES + '{"source_text": "a"}', "line 4: the column 'summary' is missing.*--summary_column"),
        ("a.jsonl", JSON_LINES + '{"source_text": ["a"], "summary": "b"}', "line 4: .*holds a list"),
        ("a.jsonl", JSON_LINES + "42", "line 4: a row must be an object"),
        ("a.jsonl", '{"source_text": "\\ud83d", "summary": "b"}', "line 1: .*surrogate"),
        ("a.jsonl", '{"a":' * 100_000, "line 1: .*nested too deeply"),
        ("a.jsonl", JSON_LINES.encode() * 9 + b'{"source_text": "\xff"}', "line 28: the text is not utf-8"),
        ("a.jsonl", JSON_LINES + '{"source_text": "a", "summary": "b",}', "line 4: .*a comma follows its last value"),
        ("a.json", '{"source_text": {"0": "a", "1": "b"}, "summary": {"0": "c"}}', "row 2: .*'summary' is missing"),
        ("a.json", json.dumps(RECORDS)[:-1], "cut short"),
        ("a.csv", table() + "one, two,three\n", "a.csv, line 6: the row has 3 cells"),
        ("a.csv", table() + '"open,b\nc,d\n', "line 6: a quote is not closed"),
        (
            "a.csv",
            table(header=("body", "summary")),
            "'source_text' is missing. Found: 'body', 'summary'.*--text_column",
        ),
        ("a.csv", "source_text,Summary,SUMMARY\na,b,c", "'summary' appears more than once"),
        ("a.txt", "a\tb\nc\n", "line 2: the row has 1 cells"),
        ("a.csv.gz", gzip.compress(table().encode())[:-9], "a.csv.gz is a damaged archive"),
        ("a.csv.zst", zstd(table().encode())[:-9], "a.csv.zst is a damaged archive"),
        ("a.parquet.zst", zstd(bytes(2**25)), "unpacks to more than 200x"),
        ("a.parquet", b"nothing", "not a readable Parquet file"),
        ("a.csv", "", "no header and no rows"),
        ("a.sav", b"", "unknown ending"),
        ("a.csv", b"PK\x03\x04\x14\x00\x00\x00\x08\x00\x93", "a workbook or an archive"),
        ("a.jsonl", JSON_LINES.encode("cp1252") + JSON_LINES.encode(), "line 1: the text is not utf-8"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_broken_file_is_named_with_its_line(name, content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, name, content)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "template"),
    [("a.jsonl", '{"source_text": "%s", "summary": "b"}'), ("a.csv", "source_text,summary\n%s,b"), ("a.txt", "%s\tb")],
)
@pytest.mark.parametrize(("times", "compress"), [(1, gzip.compress), (10, zstd)])
def test_a_row_beyond_the_limit_is_refused(name, template, times, compress, tmp_path):
    with pytest.raises(ValueError, match="longer than 4,194,304 characters"):
        read(tmp_path, name, compress((template % ("a" * times * limits.MAX_ROW_CHARACTERS)).encode()))


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_config_as_people_save_it(saving, tmp_path):
    (tmp_path / "base.json").write_bytes(
        SAVINGS[saving]('{\n\t"seed": 7,\n\t"source_lang": "no",\n\t"max_steps": 3\n}')
    )
    content = "extends: base.json\nLearning-Rate: 1e-4\nsource_prefix: 'Grüße: '\nrun_name: 007\nmax_steps: ~\n"
    (tmp_path / "a.yaml").write_bytes(SAVINGS[saving](content))
    assert load_config(tmp_path / "a.yaml") == {
        "seed": "7", "source_lang": "no", "max_steps": None, "learning_rate": "1e-4", "source_prefix": "Grüße: ",
        "run_name": "007",
    }  # fmt: skip


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(9))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.yaml", "seed: !!python/object/apply:os.getpid []", "not valid YAML .*the tag"),
        ("a.yaml", "a: " + "[" * 50_000, "deeper than 16"),
        ("a.json", "[" * 50_000, "deeper than 16"),
        ("a.yaml", "a: &a [*a]", "deeper than 16"),
        ("a.yaml", LAUGHS, "more than 10,000 values"),
        ("a.yaml", "#" * 300_000, "larger than 256 KiB"),
        ("a.yaml", "seed: 1\nseed: 2", "sets 'seed' twice"),
        ("a.yaml", "seed: 1\n  bad: [", "line 2: not valid YAML"),
        ("a.json", '{\n"seed": }', "line 2: not valid JSON"),
        ("a.yaml", "- a", "must hold `option: value` pairs"),
        ("a.yaml", "extends: a.yaml", "runs in a circle"),
        ("a.yaml", "extends: t5-small-xsun", "Did you mean 't5-small-xsum'"),
    ],
    ids=lambda value: value[:25],
)
def test_a_bad_config_is_refused(name, content, message, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        load_config(tmp_path / name)
