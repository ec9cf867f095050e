"""Caches examples in the cache folder of `datasets`. They are written in one pass, and memory-mapped."""

import hashlib
import json
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import datasets
import pyarrow
from datasets.fingerprint import Hasher

from flora_hf.app.files.row_images import stamp_of
from flora_hf.app.files.writing import write_json
from flora_hf.app.tasks.examples import Example, ParsedRow, Reader, Tally

_BATCH_TOKENS = 2**17  # held in memory at a time while writing
_TOKENS = pyarrow.list_(pyarrow.int32())
_BYTES_PER_TOKEN = 256  # of an image that a row holds, for the size of a batch
_IMAGE = pyarrow.struct(
    dict.fromkeys(("name", "path", "digest", "stamp"), pyarrow.string())
    | dict.fromkeys(("width", "height", "tokens", "start", "end"), pyarrow.int32())
    | {"content": pyarrow.binary()}
)
_TYPES = {
    "input_ids": _TOKENS, "labels": _TOKENS, "where": pyarrow.string(), "key": pyarrow.int64(), "cut": pyarrow.bool_(),
    "prompt_length": pyarrow.int32(), "reference": pyarrow.string(), "rejected_ids": _TOKENS,
    "rejected_labels": _TOKENS, "starts": pyarrow.list_(pyarrow.int64()), "images": pyarrow.list_(_IMAGE),
}  # fmt: skip
# These small columns are loaded into memory. They have a file of their own, so that loading them touches no tokens.
_INDEX = pyarrow.schema(
    {name: _TYPES[name] for name in ("key", "starts", "cut")}
    | dict.fromkeys(("length", "label_length", "image_tokens"), pyarrow.int32())
)


class Stored(NamedTuple):
    """The cached examples of one split."""

    rows: Any  # a `datasets.Dataset` of examples; None if there is none
    by_row: dict[str, Any]  # an array for each column of `_INDEX`
    tally: Tally
    digest: str  # of the rows as they were read
    rows_read: int
    ends: list[int]  # for each source that was reached, the number of examples up to its last


def stored_examples(
    reader: Reader, sources: Sequence[Iterable[ParsedRow]], version: Any, limit: int | None, reuses: bool
) -> Stored:
    """Return the examples of `sources`, which are only read on a cache miss. `version` must change when they do."""
    folder = Path(datasets.config.HF_DATASETS_CACHE) / "flora-hf"
    name = Hasher.hash((reader.identity(), version, limit, _code_digest()))
    paths = [folder / f"{name}.{ending}" for ending in ("arrow", "index.arrow", "json")]
    if not reuses or not all(path.exists() for path in paths) or _has_changed_images(paths[0]):
        folder.mkdir(parents=True, exist_ok=True)
        partial = [folder / f"{uuid.uuid4().hex}.partial" for _ in paths]  # another run may be writing the same
        try:
            _write(reader, sources, limit, partial)
            paths = _moved(partial, paths)
        finally:
            for path in partial:
                path.unlink(missing_ok=True)
    summary = json.loads(paths[2].read_text(encoding="utf-8"))
    with pyarrow.OSFile(str(paths[1])) as file:
        table = pyarrow.ipc.open_stream(file).read_all()
    index = {name: table[name].to_numpy() for name in _INDEX.names}
    examples = datasets.Dataset.from_file(str(paths[0])) if len(table) else None
    return Stored(examples, index, Tally(**summary["tally"]), summary["digest"], summary["rows_read"], summary["ends"])


def _has_changed_images(examples: Path) -> bool:
    """Whether a file that the cached examples name has been written since. The data files would not show that."""
    with pyarrow.memory_map(str(examples)) as file:
        for batch in pyarrow.ipc.open_stream(file):
            images = batch["images"].flatten()
            stored = zip(images.field("path").to_pylist(), images.field("stamp").to_pylist(), strict=True)
            if any(path and stamp_of(path) != stamp for path, stamp in stored):
                return True
    return False


def _moved(written: list[Path], paths: list[Path]) -> list[Path]:
    """Move the new files to `paths`. Windows refuses while a run reads the old ones, and then they get spare names."""
    for unused in paths[0].parent.glob(f"{paths[0].name}.*.spare"):
        with suppress(OSError):
            unused.unlink()
    try:
        written[0].replace(paths[0])
    except PermissionError:
        paths = [path.with_name(f"{paths[0].name}.{path.stem}.spare") for path in written]
        written[0].replace(paths[0])
    for source, target in zip(written[1:], paths[1:], strict=True):
        source.replace(target)
    return paths


def _limited(rows: Iterable[ParsedRow], tally: Tally) -> Iterator[ParsedRow]:
    for row in rows:
        yield row
        if tally.used == tally.limit:
            return


def _write(reader: Reader, sources: Sequence[Iterable[ParsedRow]], limit: int | None, paths: list[Path]) -> None:
    data, index, summary = paths
    tally, digest, ends = Tally(limit=limit), hashlib.sha256(), list[int]()

    def digested(rows: Iterable[ParsedRow]) -> Iterator[ParsedRow]:
        for row in _limited(rows, tally):
            digest.update(repr(row.content).encode(errors="replace"))
            yield row

    def of_all_sources() -> Iterator[Example]:
        count = 0
        for rows in takewhile(lambda _: tally.used != limit, sources):
            for example in reader.examples(digested(rows), tally):
                count += 1
                yield example
            ends.append(count)

    examples = of_all_sources()
    first = list(islice(examples, 1))
    schema = pyarrow.schema(_TYPES | {"labels": pyarrow.string()} if first and type(first[0].labels) is str else _TYPES)
    with (
        pyarrow.OSFile(str(data), "wb") as data_file,  # closing a writer leaves its file open
        pyarrow.OSFile(str(index), "wb") as index_file,
        pyarrow.ipc.new_stream(data_file, schema) as to_data,
        pyarrow.ipc.new_stream(index_file, _INDEX) as to_index,
    ):
        for batch in _in_batches(first, examples):
            columns = dict(zip(Example._fields, zip(*batch, strict=True), strict=True))
            to_data.write(pyarrow.record_batch(columns, schema))
            columns["length"] = tuple(len(example.input_ids) + len(example.rejected_ids) for example in batch)
            columns["label_length"] = tuple(max(len(example.labels), len(example.rejected_labels)) for example in batch)
            columns["image_tokens"] = tuple(map(_image_tokens, batch))
            to_index.write(pyarrow.record_batch({name: columns[name] for name in _INDEX.names}, _INDEX))
    counted = asdict(tally) | {"notes": sorted(tally.notes)}
    rows_read = tally.used + tally.skipped
    write_json(summary, {"tally": counted, "digest": digest.hexdigest(), "rows_read": rows_read, "ends": ends})


def _image_tokens(example: Example) -> int:
    return sum(image["tokens"] for image in example.images) * (2 if example.rejected_ids else 1)


def _in_batches(batch: list[Example], examples: Iterator[Example]) -> Iterator[list[Example]]:
    tokens = 0
    for example in examples:
        batch.append(example)
        tokens += len(example.input_ids) + sum(len(image["content"]) for image in example.images) // _BYTES_PER_TOKEN
        if tokens >= _BATCH_TOKENS:
            yield batch
            batch, tokens = [], 0
    if batch:
        yield batch


def _code_digest() -> bytes:
    """Hash the source that makes examples, so that a change to it invalidates the cache."""
    patterns = "files/**/*.py", "tasks/**/*.py", "models/processor.py"
    sources = sorted(path for pattern in patterns for path in Path(__file__).parents[1].glob(pattern))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).digest()
