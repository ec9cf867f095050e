"""Files as pandas, `datasets` and spreadsheets write them."""

import gzip
import json
import logging
import tracemalloc
import zipfile

import datasets
import openpyxl
import pandas
import pyarrow
import pyarrow.ipc
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flora_hf.app.files import json_scanner
from flora_hf.app.files.cells import structured
from flora_hf.app.files.columns import Column
from flora_hf.app.files.paths import digest, expand
from flora_hf.app.files.records import read_records
from flora_hf.app.files.rows import PART_CHARACTERS, read_documents, read_rows
from flora_hf.app.files.text import TextFile
from tests.app.files.test_files import COLUMNS, RECORDS, ROWS, read, table

TEXT = Column("text", "--text_column")
CODE = "    def f(x):\n\treturn '{{ x }}' + \"\\n\"\n"
CHATS = [
    {"messages": [{"role": "user", "content": CODE}, {"role": "assistant", "content": f"It's {number}"}]}
    for number in range(3)
]
SENTENCES = [['Sie sagte "ja", und ging.', 'She said "yes" and left.'], ["Geh, bitte.", "Go, please."]]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def rewritten(path, part, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts[part] = change(parts.get(part))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


WRITERS = {
    **{
        f"{orient}.json": lambda frame, path, orient=orient: frame.to_json(path, orient=orient)
        for orient in ("columns", "index", "records", "split", "table")
    },
    "lists.json": lambda frame, path: path.write_text(json.dumps(frame.to_dict("list"))),
    "named index.json": lambda frame, path: frame.rename(index="row {}".format).to_json(path),
    "a.xlsx": lambda frame, path: frame.to_excel(path),
    "a.csv": lambda frame, path: frame.to_csv(path),
    "a.tsv": lambda frame, path: frame.to_csv(path, sep="\t"),
    "a.parquet": lambda frame, path: frame.to_parquet(path),
    "a.arrow": lambda frame, path: frame.to_feather(path, compression="uncompressed"),
    "saved": lambda frame, path: datasets.Dataset.from_pandas(frame).save_to_disk(path, num_shards=len(frame)),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("count", [1, 3])
def test_what_pandas_and_datasets_write(name, count, tmp_path):
    def written(records, folder):
        folder.mkdir()
        WRITERS[name](pandas.DataFrame(records[:count]), folder / name)
        return expand(str(folder / name))

    assert [row for path in written(RECORDS, tmp_path / "a") for row in read_rows(path, COLUMNS)] == ROWS[:count]
    records = [record for path in written(CHATS, tmp_path / "b") for record in read_records(path, ["messages"])]
    assert [{"messages": structured(values["messages"], where)} for values, where in records] == CHATS[:count]


@pytest.mark.parametrize(
    "content",
    [json.dumps(CHATS[0]), json.dumps(CHATS[0]["messages"]), json.dumps([CHATS[0]["messages"]])],
    ids=["object", "bare", "array"],
)
@pytest.mark.parametrize("times", [1, 2])
def test_the_turns_of_a_conversation_are_not_rows(content, times, tmp_path):
    (tmp_path / "a.jsonl").write_text(f"{content}\n" * times)
    assert [record.values for record in read_records(tmp_path / "a.jsonl", ["messages"])] == CHATS[:1] * times


def test_records_keep_numbers_and_indentation_and_know_their_lines(tmp_path):
    (tmp_path / "a.jsonl").write_text('\n{"a": {"n": 3, "x": 1.50}}\n{"a": 1} {"a": 2}')
    records = list(read_records(tmp_path / "a.jsonl"))
    assert json.dumps(records[0].values) == '{"a": {"n": 3, "x": 1.5}}'
    assert [record.where.split(", ", 1)[1] for record in records] == ["line 2", "line 3", "line 3, row 3"]
    (tmp_path / "a.csv").write_text('Our data\nq,a\n  x = 1,    y\nz, "b, c"\n')
    assert [record.values for record in read_records(tmp_path / "a.csv", ["q", "a", "messages"])] == [
        {"q": "  x = 1", "a": "    y"},
        {"q": "z", "a": "b, c"},
    ]


def test_a_saved_data_set_gives_class_names_and_no_filler(tmp_path):
    rows = [{"label": 1, "call": {"city": "Ulm"}}, {"label": 0, "call": {"days": 2}}]
    rows_with_classes = datasets.Dataset.from_list(rows).cast_column("label", datasets.ClassLabel(names=["no", "yes"]))
    datasets.DatasetDict(train=rows_with_classes, test=rows_with_classes.select([0])).save_to_disk(tmp_path)
    (path,) = expand(str(tmp_path))
    assert [record.values for record in read_records(path)] == [rows[0] | {"label": "yes"}, rows[1] | {"label": "no"}]
    with pytest.raises(ValueError, match="no split 'validation', only train, test"):
        expand(str(tmp_path), "--validation_file", "validation")


def test_lists_as_numpy_prints_them(tmp_path):
    turns = [{"role": "user", "content": [{"type": "text", "text": text}] * 2} for text in (CODE, "a), dtype=b")]
    datasets.Dataset.from_list([{"messages": turns}]).to_csv(tmp_path / "a.csv")
    ((values, where),) = read_records(tmp_path / "a.csv", ["messages"])
    assert "array(" in values["messages"]
    assert structured(values["messages"], where) == turns


@pytest.mark.slow
@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats(-1e30, 1e30) | st.text(),
        lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
        max_leaves=8,
    )
)
def test_a_printed_list_comes_back(value):
    assert structured(repr([value]), "") == structured(json.dumps([value]), "") == [value]


def test_other_text_in_a_cell_stays_text_and_broken_turns_are_named():
    for text in ("[citation needed]", "{{ x }}", "[1] says so", "[__import__('os').getpid()]", "[" * 100_000):
        assert structured(text, "") == text
    for text in (repr(CHATS[0]["messages"])[:-9], "[{'role': 'user'} ... {'role': 'user'}]", "[{'role':" * 999):
        with pytest.raises(ValueError, match="line 2: a cell starts like a list of turns"):
            structured(text, "line 2")


@pytest.mark.parametrize(("name", "delimiter"), [("a.txt", "\t"), ("a.tsv", "\t"), ("a.csv", ","), ("a.csv", ";")])
def test_pairs_without_a_header(name, delimiter, tmp_path, caplog):
    def headless(rows, **options):
        return read(tmp_path, name, table(delimiter, rows[0], rows[1:]), **options)

    with caplog.at_level(logging.WARNING):
        assert headless(SENTENCES) == SENTENCES
    assert "read as source_text, summary" in caplog.text
    assert headless([[*row, "CC-BY 2.0 (France) Attribution: example #1"] for row in SENTENCES]) == SENTENCES
    assert headless([["My sentences"], *SENTENCES]) == SENTENCES
    numbered = [[str(number), *row[::-1]] for number, row in enumerate(SENTENCES)]
    with pytest.raises(ValueError, match=r"line 1: .*no header, and 3 columns.*--column_names"):
        headless(numbered)
    assert headless(numbered, column_names="id,summary,source_text") == SENTENCES
    for names in (["Deutsch", "Englisch"], ["source", "target"]):
        with pytest.raises(ValueError, match=rf"line 1: .*Found: '{names[0]}'.*--text_column.*--column_names"):
            headless([names, *SENTENCES])
    assert headless([["Haus", "house"], ["Baum", "tree"]]) == [["Haus", "house"], ["Baum", "tree"]]


def test_an_unquoted_comma_before_an_empty_last_cell_is_named(tmp_path):
    with pytest.raises(ValueError, match="line 3: the row has 4 cells"):
        read(tmp_path, "a.csv", "source_text,summary,note\na,b,\nHello, world,c,\n")
    assert read(tmp_path, "a.csv", "source_text,summary\na,b,\nc,d,\n") == [["a", "b"], ["c", "d"]]
    with pytest.raises(ValueError, match="line 4: the row has 4 cells"):
        read(tmp_path, "a.csv", "source_text,summary\na,b,\nc,d,\nHello, world,,\n")


def test_documents_keep_their_white_space(tmp_path):
    (tmp_path / "a.txt").write_bytes(f"{CODE}\n\n{CODE}".replace("\n", "\r\n").encode())
    assert list(read_documents(tmp_path / "a.txt", TEXT)) == [(f"{CODE}\n\n{CODE}", True)]
    pandas.DataFrame({"text": [CODE, "  x"]}).to_csv(tmp_path / "a.csv")
    (tmp_path / "a.json").write_text(json.dumps([CODE, "  x"]))
    for name in ("a.csv", "a.json"):
        assert list(read_documents(tmp_path / name, TEXT)) == [(CODE, True), ("  x", True)]


@pytest.mark.parametrize("unit", [f"word\n{CODE}", "one line ", "字"])
def test_a_long_document_comes_in_parts(unit, tmp_path):
    (tmp_path / "a.txt").write_text(unit * 50_000, encoding="utf-8")
    parts, ends = zip(*read_documents(tmp_path / "a.txt", TEXT), strict=True)
    assert "".join(parts) == unit * 50_000
    assert ends == (*[False] * (len(parts) - 1), True)
    assert max(map(len, parts)) <= 2 * PART_CHARACTERS


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns(tmp_path):
    rows = [["Report"], [], [None, "Source text", "Summary"], [None, "a_x000D_\nb", 0.1 + 0.2], [None, 7, None]]
    path = workbook(tmp_path / "a.xlsx", notes=[["Read me first."]], data=rows)
    assert list(read_rows(path, COLUMNS)) == [["a\nb", "0.3"], ["7", ""]]
    workbook(path, train=rows, test=rows[:4])
    with pytest.raises(ValueError, match=r"several sheets with rows: 'train', 'test'.*--sheet"):
        list(read_rows(path, COLUMNS))
    assert [record.where for record in read_records(path, ["summary"], sheet="test")] == [
        f"{path}, sheet 'test', row 4"
    ]


def with_shared_strings(path, texts):
    """As Excel saves text, which openpyxl does not."""
    space = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    entry = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
    guide = "<rPh sb='0' eb='1'><t>x</t></rPh>"
    strings = "".join(f"<si><r><t>{text[:2]}</t></r><r><t>{text[2:]}</t></r>{guide}</si>" for text in texts)
    rows = "".join(f'<row><c t="s"><v>{number}</v></c></row>' for number in range(len(texts)))
    rewritten(workbook(path), "[Content_Types].xml", lambda old: old.replace(b"</Types>", entry.encode()))
    rewritten(path, "xl/sharedStrings.xml", lambda _: f"<sst {space}>{strings}</sst>")
    rewritten(
        path, "xl/worksheets/sheet1.xml", lambda _: f"<worksheet {space}><sheetData>{rows}</sheetData></worksheet>"
    )


def test_formatted_text_is_joined_and_its_phonetic_guide_is_left_out(tmp_path):
    with_shared_strings(tmp_path / "a.xlsx", ["text", "The kettle"])
    assert list(read_documents(tmp_path / "a.xlsx", TEXT)) == [("The kettle", True)]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["columns.json", "table.json", "records.json", "a.csv", "a.txt"])
def test_memory_does_not_grow_with_the_file(name, tmp_path, monkeypatch):
    monkeypatch.setattr(json_scanner, "MAX_ROW_CHARACTERS", 2**16)
    monkeypatch.setattr(TextFile.pieces, "__defaults__", (2**16,))

    def peak(count):
        texts, path = [f"{number} " + "word " * 600 for number in range(count)], tmp_path / name
        if name == "a.txt":
            path.write_text("".join(texts))
        else:
            WRITERS[name](pandas.DataFrame({"text": texts, "id": range(count)}), path)
        tracemalloc.start()
        assert sum(len(text) for text, _ in read_documents(path, TEXT)) == sum(map(len, texts))
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    assert peak(1200)[0] - peak(400)[0] < 2**19  # of 2.4 MB more text


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda old: old + b" " * 2**25, "unpacks to 32 MiB"),
        (lambda old: b"<a>" * 100_000, "not a readable workbook"),
        (lambda old: b'<!DOCTYPE a [<!ENTITY b "c">]>' + old, "EntitiesForbidden"),
        (lambda old: old.replace(b'<row r="2"', b'<row r="99999999999"'), "more than 1,048,576 rows"),
        (lambda old: old[:-40], "not a readable workbook"),
    ],
)
def test_a_workbook_beyond_the_limits_is_refused(change, message, tmp_path):
    path = rewritten(workbook(tmp_path / "a.xlsx", data=[["text"], ["a"]]), "xl/worksheets/sheet2.xml", change)
    with pytest.raises(ValueError, match=message):
        list(read_records(path))


def test_the_limits_cover_every_format(tmp_path):
    def refused(name, message):
        with pytest.raises(ValueError, match=message):
            list(read_records(expand(str(tmp_path / name))[0], ["text"]))

    for name in ("columns.json", "a.parquet", "a.arrow", "saved"):
        WRITERS[name](pandas.DataFrame({"text": ["a" * 17 * 2**20]}), tmp_path / name)
        refused(name, "longer than 4,194,304 characters")
    deep = json.loads('{"a":' * 70 + "1" + "}" * 70)
    (tmp_path / "deep.jsonl").write_text(json.dumps({"text": deep, "id": 1}))
    pyarrow.parquet.write_table(pyarrow.table({"text": [deep]}), tmp_path / "deep.parquet", store_schema=False)
    for name in ("deep.jsonl", "deep.parquet"):
        refused(name, "nested too deeply")
    pandas.DataFrame({"text": ["a" * 999]}).to_feather(tmp_path / "packed.arrow")
    refused("packed.arrow", "compressed Arrow")
    (tmp_path / "a.parquet.gz").write_bytes(gzip.compress(bytes(2**25)))
    refused("a.parquet.gz", "unpacks to more than")


def test_files_folders_and_globs_come_in_a_stated_order(tmp_path):
    names = ["z.csv", "shards/part-2.jsonl", "shards/part-10.jsonl", "shards/sub/a.txt"]
    (tmp_path / "shards/sub").mkdir(parents=True)
    for name in [*names, "shards/README.md", "shards/.hidden.json", "shards/~$open.xlsx"]:
        (tmp_path / name).write_text(name)
    paths = [tmp_path / name for name in names]
    for shards in ("shards", "shards/*", "shards/**"):
        assert expand([f"{tmp_path}/z.csv", f"{tmp_path}/{shards}"]) == paths
    assert digest(paths) != digest(paths[::-1])
    before = digest(paths)
    paths[0] = paths[0].rename(tmp_path / "moved[1].csv")
    assert digest(expand(list(map(str, paths)))) == before
    paths[1].write_text("changed")
    assert digest(paths) != before


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["none.csv"], "--train_file .*none.csv does not exist"),
        (["*.csv"], "matches no data file"),
        (["train.jsonl", "*.jsonl"], "names .*train.jsonl twice"),
        (["."], "several splits"),
        (["old.xls"], r"Save it as \.xlsx"),
    ],
)
def test_unclear_names_are_refused(names, message, tmp_path):
    for name in ("train.jsonl", "test-00.jsonl", "old.xls"):
        (tmp_path / name).touch()
    with pytest.raises(ValueError, match=message):
        expand([str(tmp_path / name) for name in names])
