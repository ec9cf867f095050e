"""Bytes to lines: compression, encodings, line ends and the limit on a row's size."""

import codecs
import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

import chardet
from xopen import xopen

from flora_hf.app.files.limits import MAX_COMPRESSION_RATIO, MAX_ROW_CHARACTERS, too_long
from flora_hf.messages import logger

_BLOCK = 2**20
_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_CODE_PAGES = ("cp874", "cp932", "gb18030", "cp949", "big5", *(f"cp{number}" for number in range(1250, 1259)))
_NAME_IT = "Save it as UTF-8, or name a data file's encoding with --encoding"


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, and decompress it as it is read."""
    # By its descriptor, so that the content decides: browsers unpack a download and keep its ending.
    with path.open("rb") as named, open(named.fileno(), "rb", closefd=False) as raw:
        data = xopen(raw, "rb", threads=0)
        try:
            yield data
        except Exception as error:  # each decompressor has errors of its own
            if data is raw or isinstance(error, ValueError):
                raise
            raise ValueError(f"{path} is a damaged archive ({error}). Compress or download it again.") from None


@contextmanager
def open_seekable(path: Path) -> Iterator[IO[bytes]]:
    """Open a file in a format that needs random access. A compressed one is unpacked to a temporary file."""
    with ExitStack() as stack:
        with open_bytes(path) as data:
            if isinstance(getattr(data, "raw", None), io.FileIO):
                yield data
                return
            unpacked = stack.enter_context(tempfile.TemporaryFile())
            while block := data.read(_BLOCK):
                if unpacked.tell() > max(16 * _BLOCK, MAX_COMPRESSION_RATIO * path.stat().st_size):
                    raise ValueError(f"{path} unpacks to more than {MAX_COMPRESSION_RATIO}x its size. Unpack it first.")
                unpacked.write(block)
        unpacked.seek(0)
        yield unpacked


class TextFile:
    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path, self.encoding = path, _encoding_of(path, encoding)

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
                raise ValueError(f"{self.path}, line {number}: the text is not {self.encoding}. {_NAME_IT}.") from None

    def lines(self) -> Iterator[tuple[int, str]]:
        for number, line in self.pieces(MAX_ROW_CHARACTERS + 1):
            if len(line) > MAX_ROW_CHARACTERS:
                raise too_long(f"{self.path}, line {number}")
            yield number, line


def _encoding_of(path: Path, named: str | None) -> str:
    """Unicode overrides --encoding, which may be meant for another file."""
    try:
        codecs.lookup(named or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown --encoding {named!r}. Use a name such as cp1252 or shift_jis.") from None
    with open_bytes(path) as data:  # plain ASCII says nothing about the encoding, and may fill most of a file
        lines = islice(iter(partial(data.readline, 2**12), b""), 2**18)
        sample = list(islice((line for line in lines if not line.isascii() or b"\0" in line), 200))
    if not sample:
        return named or "utf-8"
    found = chardet.detect(b"".join(sample), include_encodings=_UNICODE + _CODE_PAGES, compat_names=False)["encoding"]
    if not found and sample[0].startswith((b"PK", b"\xd0\xcf")):
        raise ValueError(f"{path} is a workbook or an archive, not text. Unpack it, or end its name in .xlsx.")
    if found in _UNICODE:
        return found
    if named or not found:
        return named or "utf-8"
    if 5 * sum("\ufffd" not in line.decode(errors="replace") for line in sample) >= len(sample):
        return "utf-8"  # with a damaged line, which reading names. A code page would garble all the others
    if found != "cp1252":  # the others are too easily mistaken for each other
        raise ValueError(f"{path} is not UTF-8, and looks like {found}. {_NAME_IT} {found}.")
    logger.warning(f"{path} is not UTF-8, so it is read as Windows-1252. If it is not that: {_NAME_IT}.")
    return found
