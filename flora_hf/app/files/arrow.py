"""Parquet, and the Arrow files that `datasets` saves."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from flora_hf.app.files.limits import MAX_NESTING, MAX_ROW_CHARACTERS, too_deep, too_long
from flora_hf.app.files.request import Record, Request
from flora_hf.app.files.text import open_seekable

_BATCH = 64
_MAX_ROW_BYTES = 4 * MAX_ROW_CHARACTERS  # a character of UTF-8 takes up to four
_COMPRESSED = (b"\x04\x22\x4d\x18", b"\x28\xb5\x2f\xfd")  # the magic numbers of LZ4 and Zstandard


def read_parquet(path: Path, request: Request) -> Iterator[Record]:
    import pyarrow.parquet

    with open_seekable(path) as data:
        try:
            file = pyarrow.parquet.ParquetFile(data, buffer_size=2**20, pre_buffer=False)
            groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
            for index, group in enumerate(groups):  # before anything is unpacked
                if group.total_byte_size > _MAX_ROW_BYTES * max(group.num_rows, 1):
                    raise too_long(f"{path}, row {1 + sum(earlier.num_rows for earlier in groups[:index])} or later")
            # Parquet stores a repeated value once, so each row of a batch may be as large as its row group.
            size = max(1, min(_BATCH, 2**30 // max((group.total_byte_size for group in groups), default=1) or 1))
            yield from _records(path, file.schema_arrow, file.iter_batches(size, use_threads=False))
        except (pyarrow.ArrowException, OSError) as error:
            raise ValueError(f"{path} is not a readable Parquet file: {error}") from None


def read_arrow(path: Path, request: Request) -> Iterator[Record]:
    import pyarrow.ipc

    with open_seekable(path) as data:
        start = 8 if data.read(6) == b"ARROW1" else 0  # the file format wraps the stream format
        try:
            data.seek(start)
            for message in pyarrow.ipc.MessageReader.open_stream(data):
                if message.body and message.body.size >= 12 and message.body[8:12].to_pybytes() in _COMPRESSED:
                    raise ValueError(f"{path} is compressed Arrow, whose size is unknown. Save it as Parquet.")
            data.seek(start)
            stream = pyarrow.ipc.open_stream(data)
            yield from _records(path, stream.schema, stream)
        except (pyarrow.ArrowException, OSError) as error:
            raise ValueError(f"{path} is not a readable Arrow file: {error}") from None


def _records(path: Path, schema: Any, batches: Iterable[Any]) -> Iterator[Record]:
    level = [field.type for field in schema]
    for _ in range(MAX_NESTING):
        level = [kind.field(index).type for kind in level for index in range(kind.num_fields)]
    if level:
        raise too_deep(f"{path}, row 1")
    features, number = _features(schema), 0
    for batch in batches:
        for start in range(0, len(batch), _BATCH):
            if (part := batch.slice(start, _BATCH)).nbytes > _MAX_ROW_BYTES:
                for index in range(len(part)):
                    if part.slice(index, 1).nbytes > _MAX_ROW_BYTES:
                        raise too_long(f"{path}, row {number + index + 1}")
            for row in part.to_pylist():
                where = f"{path}, row {(number := number + 1)}"
                yield Record({name: _decode(value, features.get(name), where) for name, value in row.items()}, where)


def _features(schema: Any) -> dict[str, Any]:
    """Return the features that `datasets` stored in the schema, by column."""
    try:
        return dict(json.loads(schema.metadata[b"huggingface"])["info"]["features"])
    except (TypeError, LookupError, ValueError, RecursionError):
        return {}


def _decode(value: Any, feature: Any, where: str) -> Any:
    """Replace class numbers by their names, and drop the null fields that Arrow adds to give objects the same keys."""
    feature = {"feature": feature[0]} if feature and isinstance(feature, list) else feature or {}
    if isinstance(value, list):
        return [_decode(item, feature.get("feature"), where) for item in value]
    if isinstance(value, dict):
        return {key: _decode(item, feature.get(key), where) for key, item in value.items() if item is not None}
    if feature.get("_type") == "ClassLabel" and isinstance(value, int):
        return feature["names"][value] if 0 <= value < len(feature["names"]) else None
    if feature.get("_type") == "Json" and isinstance(value, str):
        try:
            return json.loads(value)
        except RecursionError:
            raise too_deep(where) from None
        except ValueError:
            return value
    return None if value != value else value  # NaN is how pandas writes an empty cell
