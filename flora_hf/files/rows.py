"""One reader for every data format."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from flora_hf.files.columns import Column, as_text, pick
from flora_hf.files.json_rows import read_json
from flora_hf.files.tables import DELIMITERS, find_header, read_table
from flora_hf.files.text import MAX_ROW_CHARACTERS, TextFile, open_bytes, too_long

FORMATS = {
    ".jsonl": "json", ".ndjson": "json", ".json": "json", ".csv": "table", ".tsv": "table", ".tab": "table",
    ".parquet": "parquet", ".txt": "text",
}  # fmt: skip


def format_of(path: Path) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in FORMATS:
        raise ValueError(f"{path} has an unknown ending. Use one of {', '.join(FORMATS)}, with or without .gz.")
    return FORMATS[suffix]


def read_rows(path: Path, columns: Sequence[Column], encoding: str | None = None) -> Iterator[list[str]]:
    """The text of `columns` in each row, trimmed. Memory does not grow with the file."""
    kind = format_of(path)
    if kind == "parquet":
        yield from _read_parquet(path, columns)
        return
    file = TextFile(path, encoding)
    if kind == "json":
        for line, record in read_json(file):
            yield pick(record, columns, f"{path}, line {line}")
        return
    rows = read_table(file, columns, DELIMITERS) if kind == "table" else _read_plain(file, columns)
    for line, cells in rows:
        if sum(map(len, cells)) > MAX_ROW_CHARACTERS:
            raise too_long(path, line)
        yield [as_text(cell, column, f"{path}, line {line}") for cell, column in zip(cells, columns, strict=True)]


def _read_plain(file: TextFile, columns: Sequence[Column]) -> Iterator[tuple[int, list[str]]]:
    """A row per line. Source and target are apart by a tab, under a header or without one."""
    if len(columns) > 1 and find_header(file, columns, "\t")[-1]:
        yield from read_table(file, columns, "\t")
        return
    for number, line in file.lines():
        if not line.strip():
            continue
        cells = line.split("\t") if len(columns) > 1 else [line]
        if len(cells) < len(columns) or any(map(str.strip, cells[len(columns) :])):
            raise ValueError(
                f"{file.path}, line {number}: a line of plain text must be source, one tab, target, "
                f"but this one has {len(cells) - 1} tabs."
            )
        yield number, cells[: len(columns)]


def _read_parquet(path: Path, columns: Sequence[Column]) -> Iterator[list[str]]:
    import pyarrow
    import pyarrow.parquet

    with open_bytes(path) as data, tempfile.TemporaryFile() as unpacked:
        if is_gzipped := path.suffix.lower() == ".gz":  # Parquet is read from its end
            shutil.copyfileobj(data, unpacked)
        try:
            batches = pyarrow.parquet.ParquetFile(unpacked if is_gzipped else data).iter_batches(batch_size=256)
            for number, record in enumerate((row for batch in batches for row in batch.to_pylist()), start=1):
                cells = pick(record, columns, f"{path}, row {number}")
                if sum(map(len, cells)) > MAX_ROW_CHARACTERS:
                    raise too_long(path, number)
                yield cells
        except (pyarrow.ArrowException, OSError) as error:
            raise ValueError(f"{path} is not a readable Parquet file: {error}") from None
