"""Bytes to lines: compression, encodings, line ends and the limit on a row's size."""

import codecs
import gzip
import io
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from flora_hf.app.files.limits import MAX_COMPRESSION_RATIO, MAX_ROW_CHARACTERS, too_long
from flora_hf.messages import logger

_BLOCK = 2**20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ZSTANDARD = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")  # a frame, or the skippable one of pzstd
_UTF8_SEQUENCE = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
# What Western text lacks: bytes that Windows-1252 leaves out, runs of accented letters, and symbols inside a word.
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]|[\xc0-\xff]{4}|[\x80-\xff]{6}|[A-Za-z][\x80-\x83\x86-\x89\x9f\xa5\xa7\xb3\xb9\xbf][a-z]"
)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, and decompress it as it is read if it starts like gzip or Zstandard."""
    with path.open("rb") as raw:
        start = raw.peek(4)[:4]
        if _ZSTANDARD.match(start):
            yield io.BufferedReader(_ZstandardFile(path, raw))
            return
        try:
            yield gzip.GzipFile(fileobj=raw) if start.startswith(b"\x1f\x8b") else raw  # type: ignore[misc]
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Compress or download it again.") from None


class _ZstandardFile(io.RawIOBase):
    """pyarrow's streaming decoder, with errors that name the file. Python has none of its own before 3.14."""

    def __init__(self, path: Path, raw: IO[bytes]) -> None:
        import pyarrow

        self._path, self._stream = path, pyarrow.CompressedInputStream(raw, "zstd")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return self._stream.readinto(buffer)
        except OSError as error:
            raise ValueError(
                f"{self._path} is not a readable Zstandard file ({error}). Download it again, or unpack it first."
            ) from None


@contextmanager
def open_seekable(path: Path) -> Iterator[IO[bytes]]:
    """Open a file in a format that needs random access. A compressed one is unpacked to a temporary file."""
    with open_bytes(path) as data:
        if isinstance(getattr(data, "raw", None), io.FileIO):
            yield data
            return
        with tempfile.TemporaryFile() as unpacked:
            while block := data.read(_BLOCK):
                if unpacked.tell() > max(16 * _BLOCK, MAX_COMPRESSION_RATIO * path.stat().st_size):
                    raise ValueError(f"{path} unpacks to more than {MAX_COMPRESSION_RATIO}x its size. Unpack it first.")
                unpacked.write(block)
            unpacked.seek(0)
            yield unpacked


class TextFile:
    def __init__(self, path: Path, encoding: str | None = None, has_rows: bool = True) -> None:
        self.path = path
        self.encoding = _detect_encoding(path, encoding, has_rows)

    def pieces(self, size: int = _BLOCK) -> Iterator[tuple[int, str]]:
        """Yield numbered lines, ending in a plain newline. One longer than `size` comes in several pieces."""
        with open_bytes(self.path) as data:
            stream, number = io.TextIOWrapper(data, self.encoding, errors="surrogateescape"), 1
            try:
                while piece := stream.readline(size):
                    if not piece.isascii() and re.search("[\udc80-\udcff]", piece):
                        raise UnicodeError
                    if text := piece.lstrip("\ufeff"):  # joined files keep each one's byte order mark
                        yield number, text
                    number += piece.endswith("\n")
            except UnicodeError:
                raise ValueError(
                    f"{self.path}, line {number}: the text is not valid {self.encoding}. "
                    "Save it as UTF-8, or name a data file's encoding with --encoding."
                ) from None

    def lines(self) -> Iterator[tuple[int, str]]:
        for number, line in self.pieces(MAX_ROW_CHARACTERS + 1):
            if len(line) > MAX_ROW_CHARACTERS:
                raise too_long(f"{self.path}, line {number}")
            yield number, line


def _detect_encoding(path: Path, named: str | None, has_rows: bool) -> str:
    """Return the encoding. A byte order mark and valid UTF-8 override --encoding, which may be for another file."""
    try:
        "".encode(named or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown --encoding {named!r}. Use a name such as cp1252 or shift_jis.") from None
    with open_bytes(path) as data:
        head = data.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head and (named or head.count(0) > len(head) / 8):
        return named or ("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive, not text. Unpack it, or end its name in .xlsx.")
    return _utf8_or_code_page(path, named, re.compile(rb'[\r\n}\]]|,"' if has_rows else rb"[\s\x80-\xff]"))


def _utf8_or_code_page(path: Path, named: str | None, breaks: re.Pattern[bytes]) -> str:
    lines, first_bad_line, valid, invalid, western = 0, 0, 0, 0, True
    with open_bytes(path) as data:
        decoder, unbroken = codecs.getincrementaldecoder("utf-8")("surrogateescape"), 0
        while block := data.read(_BLOCK):
            bad = [] if block.isascii() else list(re.finditer("[\udc80-\udcff]", decoder.decode(block)))
            if bad and not first_bad_line:
                first_bad_line = lines + bad[0].string.count("\n", 0, bad[0].start()) + 1
            if not block.isascii():
                valid, invalid = valid + len(_UTF8_SEQUENCE.findall(block)), invalid + len(bad)
                western = western and not _NOT_WESTERN.search(block)
            lines += block.count(b"\n")
            unbroken = 0 if breaks.search(block) else unbroken + len(block)
            if unbroken > 4 * MAX_ROW_CHARACTERS:  # refuse an endless row now, not after reading it all
                raise too_long(f"{path}, line {lines + 1}")
        if decoder.getstate()[0]:
            invalid, first_bad_line = invalid + 1, first_bad_line or lines + 1
    if not invalid:
        return "utf-8"
    if named:
        return named
    if western and 4 * valid < invalid:
        logger.warning(
            f"{path} is not UTF-8, so it is read as Windows-1252. "
            "If it is not that, save it as UTF-8, or name a data file's encoding with --encoding."
        )
        return "cp1252"
    raise ValueError(
        f"{path}, line {first_bad_line}: the text is not UTF-8, and its code page is unclear. "
        "Save it as UTF-8, or name a data file's encoding, as in --encoding cp1251."
    )
