"""CSV, TSV and plain text with tabs."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from flora_hf.app.files.cells import table_row
from flora_hf.app.files.header import ROWS_ABOVE_HEADER, Header, TableRow, best_header_row, filled_width, find_header
from flora_hf.app.files.limits import MAX_ROW_CHARACTERS, too_long
from flora_hf.app.files.request import Record, Request
from flora_hf.app.files.text import TextFile

_SAMPLE_ROWS = 200
_FENCE = re.compile(r"```(csv|tsv|te?xt)?\s*")  # around rows that were copied from a chat


def read_table(path: Path, request: Request, delimiters: str = ",;\t|") -> Iterator[Record]:
    return _table_in(TextFile(path, request.encoding), request, delimiters)


def _table_in(file: TextFile, request: Request, delimiters: str) -> Iterator[Record]:
    path = file.path
    delimiter, header = _find_layout(file, request, delimiters)
    names = header.names
    needed = 1 + max((index for index, name in enumerate(names) if request.expects(name)), default=0)
    quoted = delimiter != "\t" or _uses_quotes(file, header.line, needed)
    most = _most_cells(islice(_rows(file, header.line, delimiter, quoted), _SAMPLE_ROWS), len(names), delimiter)
    is_spaced = len(names) > 1 and _is_spaced(file, header, delimiter, quoted)
    for line, cells in _rows(file, header.line, delimiter, quoted, keeps_spaces=not is_spaced):
        if header.is_written and [cell.lstrip(" ") for cell in cells] == names:  # joined files repeat their header
            continue
        if not needed <= len(cells) <= most or filled_width(cells) > len(names):
            cause = "the header has" if header.is_written else "the columns are"
            raise ValueError(
                f"{path}, line {line}: the row has {len(cells)} cells, but {cause} {len(names)}. Put quotes around "
                f"text that holds {delimiter!r} or a line break, and one {delimiter!r} between cells."
            )
        yield Record(table_row(names, cells), f"{path}, line {line}")


def read_plain(path: Path, request: Request) -> Iterator[Record]:
    """Read a text file as a table with tabs, or as one row per line if the task needs only one column."""
    file = TextFile(path, request.encoding)
    if len(request.required) == 1 and not request.given_names:
        for number, line in file.lines():
            if line.strip():
                yield Record({request.required[0].name: line.removesuffix("\n")}, f"{path}, line {number}")
    elif len(request.given_names) != 1 and _is_document(_sample(file, "\t"), request):
        raise ValueError(
            f"{path} is a document: most of its lines have no tabs between {' and '.join(request.unnamed)}. "
            "To learn it as it is, use `flora-hf train text`. Or save a table with those columns as .csv or .jsonl."
        )
    else:
        yield from _table_in(file, request, "\t")


def _is_document(rows: list[TableRow], request: Request) -> bool:
    with_cells = [cells for _, cells in rows if sum(bool(cell.strip()) for cell in cells) > 1]
    return 2 * len(with_cells) < len(rows) and not any(map(request.header_score, [rows[0][1], *with_cells]))


def _find_layout(file: TextFile, request: Request, delimiters: str) -> tuple[str, Header]:
    """The delimiter is the one that finds the header, or else the one that gives most rows the same width."""
    samples, place = {delimiter: _sample(file, delimiter) for delimiter in delimiters}, f"{file.path}, line"
    inside = _lines_inside_cells(samples)
    outside = {d: [row for row in rows if row[0] not in inside] for d, rows in samples.items()}
    lines = {number: line[: 2**16] for number, line in islice(file.lines(), ROWS_ABOVE_HEADER)}
    splits: dict[int, tuple[list[str], str]] = {}
    for number, line in lines.items():  # line by line, as a title may have a lone quote
        ways = [(next(csv.reader([line], delimiter=d, skipinitialspace=True)), d) for d in delimiters]
        cells, delimiter = max(ways, key=lambda way: (request.count_expected(way[0]), len(way[0])))
        if request.header_score(cells) and number not in inside and not _is_one_cell(number, line, delimiter, outside):
            splits[number] = cells, delimiter
    best = best_header_row([(number, cells) for number, (cells, _) in splits.items()], request)
    if best and not request.given_names:
        delimiter = splits[best[0]][1]
        if len(best[1]) == 1:  # only the rows show the delimiter: a cell that holds another one has no quotes
            fits = (d for d in delimiters if all(filled_width(row) == 1 for line, row in samples[d] if line > best[0]))
            delimiter = next(fits, delimiter)
        rows = [
            (number, cells)
            for number, cells in samples[delimiter]
            if number > best[0] or (number < best[0] and not _is_prose(lines[number], lines[best[0]], delimiter))
        ]
        return delimiter, find_header(sorted([best, *rows]), request, place)
    delimiter = max(delimiters, key=lambda delimiter: _rows_of_equal_width(outside[delimiter]))
    if not samples[delimiter]:
        next(_rows(file, 0, delimiter, quoted=True), None)  # raises what cut the sample short
        raise ValueError(f"{file.path} has no header and no rows.")
    return delimiter, find_header(samples[delimiter], request, place)


def _lines_inside_cells(samples: dict[str, list[TableRow]]) -> set[int]:
    """Return the lines that continue a quoted cell. They may look like a header or like rows, but are neither."""
    spans = ((start, "".join(cells).count("\n")) for rows in samples.values() for start, cells in rows)
    return {line for start, breaks in spans for line in range(start + 1, start + breaks + 1)}


def _is_one_cell(number: int, line: str, delimiter: str, samples: dict[str, list[TableRow]]) -> bool:
    """Tell whether the names that `delimiter` finds in a line are text in a cell, since another delimiter fits more."""
    own = max(1, _rows_of_equal_width([row for row in samples[delimiter] if row[0] >= number]))
    is_markdown = delimiter == "|" and '"' in line
    return any(
        len(dict(rows).get(number, ())) > 1 and _rows_of_equal_width(rows) + is_markdown > own
        for other, rows in samples.items()
        if other != delimiter
    )


def _is_prose(line: str, header: str, delimiter: str) -> bool:
    """Tell whether a line is a title with a comma: unlike in the header, a space follows each of its delimiters."""
    return line.count(delimiter) == line.count(f"{delimiter} ") > 0 and f"{delimiter} " not in header


def _sample(file: TextFile, delimiter: str) -> list[TableRow]:
    for quoted in (True, False) if delimiter == "\t" else (True,):
        rows: list[TableRow] = []
        with suppress(ValueError):  # it is raised again if this is the right delimiter
            for line, cells in islice(_rows(file, 0, delimiter, quoted), ROWS_ABOVE_HEADER):
                rows.append((line, list(map(_shortened, cells))))
            break
    return rows


def _shortened(cell: str) -> str:
    """Cut a sampled cell, but keep its line breaks, which tell which lines it covers."""
    return cell[:200] + "\n" * min(cell.count("\n", 200), ROWS_ABOVE_HEADER)


def _rows_of_equal_width(rows: list[TableRow]) -> int:
    return max(Counter(len(cells) for _, cells in rows if len(cells) > 1).values(), default=0)


def _most_cells(rows: Iterator[TableRow], width: int, delimiter: str) -> float:
    """Return how many cells a row may have.

    An empty cell beyond the header is allowed only if all rows have it. In a single row it means an unquoted delimiter.
    """
    shapes = [(len(cells), filled_width(cells)) for _, cells in rows]
    if delimiter == "\t" and all(filled >= width for _, filled in shapes):
        return float("inf")  # text seldom holds a tab, and editors leave them unseen at the ends of lines
    return max(width, min(shapes)[0]) if len(shapes) > 1 else width


def _is_spaced(file: TextFile, header: Header, delimiter: str, quoted: bool) -> bool:
    """Tell whether a space after a delimiter is layout, as in `a, b`, and not the indentation of a cell's text."""
    if header.is_written:
        return f"{delimiter} " in next(islice(file.lines(), header.line - 1, None))[1]
    starts = {line for line, _ in islice(_rows(file, header.line, delimiter, quoted), _SAMPLE_ROWS)}
    lines = (line[: 2**16] for number, line in islice(file.lines(), max(starts, default=0)) if number in starts)
    rows = [next(csv.reader([line], delimiter=delimiter)) for line in lines if f'{delimiter}"' not in line]
    return len(rows) > 1 and all(re.match(r" \S", cell) for cells in rows for cell in cells[1:2])


def _rows(file: TextFile, after: int, delimiter: str, quoted: bool, keeps_spaces: bool = False) -> Iterator[TableRow]:
    """Yield the non-empty rows that follow the line numbered `after`."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
    line, size = after + 1, 0
    taken: list[str] = []

    def lines() -> Iterator[str]:
        nonlocal size
        for _, text in islice(file.lines(), after, None):
            if (size := size + len(text)) > MAX_ROW_CHARACTERS:
                raise ValueError(f"{too_long(f'{file.path}, line {line}')} Or close the quote that it opens.")
            taken.append(text)
            yield text.removesuffix("\x1a")  # DOS's end of file

    style: dict = {"delimiter": delimiter, "quoting": csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE}
    try:
        for cells in csv.reader(lines(), skipinitialspace=True, strict=True, **style):
            # A space before a quote is layout, and any other is indentation.
            if keeps_spaces and any(text.startswith(" ") or f"{delimiter} " in text for text in taken):
                typed = next(csv.reader(taken, **style))
                cells = typed if [cell.lstrip(" ") for cell in typed] == [c.lstrip(" ") for c in cells] else cells
            if (width := filled_width(cells)) > 1 or (width and not _FENCE.fullmatch(cells[0])):
                yield line, cells
            line, size = line + len(taken), 0
            taken.clear()
    except csv.Error as error:
        raise ValueError(
            f"{file.path}, line {line}: a quote is not closed, or text follows it ({error}). "
            'Inside quotes, write a quote as "".'
        ) from None


def _uses_quotes(file: TextFile, after: int, width: int) -> bool:
    """Tell whether a TSV file quotes its cells, as spreadsheets do. In corpora a quote is an ordinary character."""
    try:
        rows = (cells for _, cells in _rows(file, after, "\t", quoted=True))
        return all(len(cells) >= width and not any(_spans_rows(cell) for cell in cells) for cells in rows)
    except ValueError:
        return False


def _spans_rows(cell: str) -> bool:
    """Tell whether a quoted cell has run on into later rows: it has several lines, and a tab that is no indentation."""
    return "\n" in cell and any("\t" in line.lstrip() for line in cell.split("\n"))
