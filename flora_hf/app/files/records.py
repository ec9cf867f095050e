"""One reader for every data format."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from flora_hf.app.files.arrow import read_arrow, read_parquet
from flora_hf.app.files.json_rows import read_json
from flora_hf.app.files.limits import check_row
from flora_hf.app.files.request import Record, Request
from flora_hf.app.files.tables import read_plain, read_table
from flora_hf.app.files.workbooks import read_workbook

_read_tabs = partial(read_table, delimiters="\t,;|")
READERS: dict[str, Callable[[Path, Request], Iterator[Record]]] = {
    ".jsonl": read_json, ".ndjson": read_json, ".json": read_json, ".csv": read_table, ".tsv": _read_tabs,
    ".tab": _read_tabs, ".xlsx": read_workbook, ".xlsm": read_workbook, ".parquet": read_parquet,
    ".arrow": read_arrow, ".txt": read_plain, ".md": read_plain,
}  # fmt: skip
_OTHER_WORKBOOKS = (".xls", ".xlsb", ".ods", ".numbers")
_DOCUMENTS = (".pdf", ".docx", ".doc", ".odt", ".rtf", ".pages", ".epub", ".html", ".htm")


def ending_of(path: Path) -> str:
    return Path(re.sub(r"\.(gz|zstd?)$", "", path.name.lower())).suffix


def format_of(path: Path) -> str:
    if (ending := ending_of(path)) in _OTHER_WORKBOOKS:
        raise ValueError(f"{path} is a kind of workbook that cannot be read. Save it as .xlsx or .csv.")
    if ending in _DOCUMENTS:
        raise ValueError(f"{path} is a document. Save its text as .txt, and learn that with `flora-hf train text`.")
    if ending not in READERS:
        raise ValueError(f"{path} has an unknown ending. Use one of {', '.join(READERS)}, also with .gz or .zst.")
    return ending


def read_records(
    path: Path, expected: Iterable[str] = (), unnamed: Iterable[str] = (), **reading: str | None
) -> Iterator[Record]:
    """Yield each row with all its columns, as they were typed. Memory does not grow with the file.

    The `expected` names mark a table's header, and a table that has none gets the `unnamed` ones. `reading` holds the
    user's `encoding`, `column_names` and `sheet`.
    """
    return read(path, Request(tuple(expected), (), tuple(unnamed), **reading))


def read(path: Path, request: Request) -> Iterator[Record]:
    for record in READERS[format_of(path)](path, request):
        check_row(record.values, record.where)
        yield record
