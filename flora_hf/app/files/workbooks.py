"""Excel workbooks. They are zipped XML, so their size is checked before they are opened."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

from flora_hf.app.files.cells import table_row
from flora_hf.app.files.header import ROWS_ABOVE_HEADER, TableRow, filled_width, find_header
from flora_hf.app.files.limits import MAX_COMPRESSION_RATIO
from flora_hf.app.files.request import Record, Request
from flora_hf.app.files.text import open_seekable
from flora_hf.messages import format_bytes, suggest

MAX_UNPACKED_BYTES = 2**30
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


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """With defusedxml installed, openpyxl refuses XML entities, which could unpack without limit."""
    import openpyxl

    with open_seekable(path) as data:
        if data.read(4) == b"\xd0\xcf\x11\xe0":
            raise ValueError(f"{path} has a password, or is in Excel's old format. Save it as plain .xlsx, or as CSV.")
        try:
            _check_size(path, data)
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no text
                book = openpyxl.load_workbook(data, read_only=True, data_only=True, keep_links=False)
            yield book
        except Exception as error:  # zipfile, the XML parser and openpyxl each have their own
            if str(error).startswith((str(path), "--")):  # ours, which name the file or a flag
                raise
            cause = error.__cause__ or error
            raise ValueError(f"{path} is not a readable workbook ({cause}). {_SAVE_AS_CSV}") from None


def _check_size(path: Path, data: IO[bytes]) -> None:
    """`zipfile` never unpacks more than an entry declares, so the declared sizes can be trusted."""
    allowed = min(MAX_UNPACKED_BYTES, max(16 * 2**20, MAX_COMPRESSION_RATIO * data.seek(0, io.SEEK_END)))
    with zipfile.ZipFile(data) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > allowed:
            raise ValueError(
                f"{path} unpacks to {format_bytes(size)}, and the limit for a workbook of its size is "
                f"{format_bytes(allowed)}. {_SAVE_AS_CSV}"
            )
