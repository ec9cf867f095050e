"""Excel workbooks. They are zipped XML, so their size and shape are checked before they are opened."""

import datetime
import io
import sqlite3
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree
from xml.parsers import expat

from flora_hf.app.files.cells import table_row
from flora_hf.app.files.header import ROWS_ABOVE_HEADER, TableRow, filled_width, find_header
from flora_hf.app.files.limits import MAX_COMPRESSION_RATIO, MAX_NESTING, MAX_ROW_CHARACTERS
from flora_hf.app.files.request import Record, Request
from flora_hf.app.files.text import open_seekable
from flora_hf.messages import format_bytes, suggest

MAX_UNPACKED_BYTES = 2**30
MAX_PART_BYTES = 16 * 2**20  # of what is in memory at once: a row, a string, or a part such as the styles
_MAX_ROWS = 2**20  # Excel's own limit
_SAVE_AS_CSV = "Save the sheet as CSV."


def read_workbook(path: Path, request: Request) -> Iterator[Record]:
    with _opened(path) as book:
        sheet = _choose_sheet(path, book, request)
        place = f"{path}, sheet {sheet.title!r}, row"
        header = find_header(_first_rows(sheet), request, place)
        names = header.names
        for number, cells in _rows(sheet):
            if number > header.line and cells != names:
                yield Record(table_row(names, cells), f"{place} {number}")


def _choose_sheet(path: Path, book: Any, request: Request) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if request.sheet is not None:
        if request.sheet not in sheets:
            raise ValueError(f"{path} has no sheet {request.sheet!r}. {suggest(request.sheet, sheets)}")
        shown = [sheets[request.sheet]]
    else:
        shown = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"]
    samples = {sheet.title: _first_rows(sheet) for sheet in shown}
    scores = {title: max(request.header_score(cells) for _, cells in rows) for title, rows in samples.items() if rows}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if not best:
        raise ValueError(f"{path} has no header and no rows.")
    if len(best) > 1:
        raise ValueError(f"{path} has several sheets with rows: {', '.join(map(repr, best))}. Name one with --sheet.")
    return sheets[best[0]]


def _first_rows(sheet: Any) -> list[TableRow]:
    return list(islice(_rows(sheet), ROWS_ABOVE_HEADER))


def _rows(sheet: Any) -> Iterator[TableRow]:
    sheet.reset_dimensions()  # some programs write them wrongly
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        if number > _MAX_ROWS:
            raise IndexError(f"the sheet {sheet.title!r} has more than {_MAX_ROWS:,} rows")
        if filled_width(cells := [_as_shown(value) for value in values]):
            yield number, cells


def _as_shown(value: Any) -> str:
    from openpyxl.utils.escape import unescape

    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return f"{value:.15g}"  # Excel's precision
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return "" if value is None else unescape(str(value))


class _SharedStrings:
    """A workbook's shared strings, kept on the disk. openpyxl would hold all of them in a list."""

    def __init__(self, database: sqlite3.Connection, part: IO[bytes]) -> None:
        self._database = database
        database.execute("create table strings (number integer primary key, text)")
        database.executemany("insert into strings values (?, ?)", enumerate(self._parse(part)))

    def __getitem__(self, number: int) -> str:
        return self._database.execute("select text from strings where number = ?", [number]).fetchall()[0][0]

    @staticmethod
    def _parse(part: IO[bytes]) -> Iterator[str]:
        events = ElementTree.iterparse(part, ("start", "end"))
        _, root = next(events)
        for event, node in events:
            if event == "end" and node.tag.endswith("}si"):
                yield "".join(run.text or "" for run in (*node.findall("{*}t"), *node.findall("{*}r/{*}t")))
                root.clear()


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.xml.constants import SHARED_STRINGS

    class Reader(ExcelReader):
        def read_strings(self) -> None:
            if entry := self.package.find(SHARED_STRINGS):
                with self.archive.open(entry.PartName[1:]) as part:
                    self.shared_strings = _SharedStrings(database, part)

    with open_seekable(path) as data, closing(sqlite3.connect("", check_same_thread=False)) as database:
        if data.read(4) == b"\xd0\xcf\x11\xe0":
            raise ValueError(f"{path} has a password, or is in Excel's old format. Save it as plain .xlsx, or as CSV.")
        try:
            _check_archive(path, data)
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no text
                reader = Reader(data, read_only=True, data_only=True, keep_links=False)
                reader.read()
            yield reader.wb
        except (
            zipfile.BadZipFile, zlib.error, expat.ExpatError, SyntaxError, LookupError, TypeError, OSError, RuntimeError
        ) as error:  # fmt: skip
            raise ValueError(f"{path} is not a readable workbook ({error}). {_SAVE_AS_CSV}") from None


def _check_archive(path: Path, data: IO[bytes]) -> None:
    """`zipfile` never unpacks more than an entry declares, so the declared sizes can be trusted."""
    allowed = min(MAX_UNPACKED_BYTES, max(MAX_PART_BYTES, MAX_COMPRESSION_RATIO * data.seek(0, io.SEEK_END)))
    with zipfile.ZipFile(data) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > allowed:
            raise ValueError(
                f"{path} unpacks to {format_bytes(size)}, and the limit for a workbook of its size is "
                f"{format_bytes(allowed)}. {_SAVE_AS_CSV}"
            )
        for entry in archive.infolist():
            if entry.filename.endswith((".xml", ".rels")) and not entry.filename.startswith(("customXml", "xl/pivot")):
                with archive.open(entry) as part:
                    _check_part(f"{path}: {entry.filename}", part)


def _check_part(where: str, part: IO[bytes]) -> None:
    parser, depth, held = expat.ParserCreate(), 0, 0

    def enter(name: str, attributes: Any) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_NESTING:
            raise ValueError(f"{where} is nested too deeply, beyond {MAX_NESTING} levels. {_SAVE_AS_CSV}")

    def leave(name: str) -> None:
        nonlocal depth, held
        depth -= 1
        if name.rpartition(":")[2] in ("row", "si", "c" * (depth == 1)):  # the last is an entry of calcChain.xml
            held = 0

    def refuse_entities(*declaration: Any) -> None:
        raise ValueError(f"{where} declares XML entities, which can unpack without limit. {_SAVE_AS_CSV}")

    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = enter, leave, refuse_entities
    while block := part.read(2**16):
        if (held := held + len(block)) > MAX_PART_BYTES:
            raise ValueError(f"{where} has a row or part longer than {MAX_ROW_CHARACTERS:,} characters. Split it.")
        parser.Parse(block)
