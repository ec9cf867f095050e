"""Walking through JSON of any length, with a few rows' worth of it in memory."""

import json
import re
from collections.abc import Iterator
from typing import Any

from flora_hf.app.files.limits import MAX_ROW_CHARACTERS, too_deep, too_long
from flora_hf.app.files.text import TextFile

# Commas are optional, so that a trailing or a missing one does no harm. Code fences and comments are skipped.
_SPACE = re.compile(r"(?:[\s,\x1a]++|```\w*|(?://|#)[^\n]*\n)*+")


class Number(float):
    """A float whose `str` is its spelling in the file, such as 1.50."""

    def __init__(self, spelling: str) -> None:
        self._spelling = spelling

    def __str__(self) -> str:
        return str(self._spelling)


def _integer(spelling: str) -> int | str:
    return int(spelling) if len(spelling) < 100 else spelling


# NaN is how pandas writes an empty cell.
DECODER = json.JSONDecoder(parse_int=_integer, parse_float=Number, parse_constant=lambda _: None, strict=False)


class Scanner:
    def __init__(self, file: TextFile) -> None:
        self.line = 1
        self._path, self._pieces = file.path, (piece for _, piece in file.pieces())
        self._buffer, self._position, self._exhausted = "", 0, False

    @property
    def where(self) -> str:
        return f"{self._path}, line {self.line}"

    def peek(self) -> str:
        """The next character that is not white space, or nothing at the end."""
        while True:
            self._fill()
            start = _SPACE.match(self._buffer, self._position).end()  # type: ignore[union-attr]
            if start == self._position:
                return self._buffer[start : start + 1]
            self._advance(start)

    def value(self) -> Any:
        return self._decode()[0]

    def source(self) -> str:
        """Consume the next value, and return its JSON text."""
        start = self._decode()[1]
        return self._buffer[start : self._position]

    def entries(self) -> Iterator[str | None]:
        """Enter an array or an object, and yield before each value, which the caller must consume. Keys are yielded."""
        closing = "]" if self.peek() == "[" else "}"
        self._position += 1
        while (character := self.peek()) != closing:
            if not character:
                kind = "array" if closing == "]" else "object"
                raise ValueError(f"{self.where}: the file ends inside its {kind}, so it was cut short.")
            key = None
            if closing == "}":
                if not isinstance(key := self.value(), str) or self.peek() != ":":
                    raise ValueError(f"{self.where}: the row is not valid JSON (Expecting a name and a colon).")
                self._position += 1
                self.peek()
            yield key
        self._position += 1

    def _fill(self) -> None:
        if not self._exhausted and len(self._buffer) - self._position <= MAX_ROW_CHARACTERS:
            parts, size = [self._buffer[self._position :]], 0
            while size <= MAX_ROW_CHARACTERS and not self._exhausted:
                parts.append(next(self._pieces, None) or "")
                size, self._exhausted = size + len(parts[-1]), not parts[-1]
            self._buffer, self._position = "".join(parts), 0

    def _advance(self, position: int) -> None:
        self.line += self._buffer.count("\n", self._position, position)
        self._position = position

    def _decode(self) -> tuple[Any, int]:
        self.peek()
        start = self._position
        try:
            value, end = DECODER.raw_decode(self._buffer, start)
        except RecursionError:
            raise too_deep(self.where) from None
        except json.JSONDecodeError as error:
            is_open = not self._exhausted and error.msg.startswith("Unterminated")
            if error.pos - start <= MAX_ROW_CHARACTERS and not is_open:
                has_comma = re.search(r",\s*[}\]]$", self._buffer[max(start, error.pos - 99) : error.pos + 1])
                cause = "a comma follows its last value" if has_comma else error.msg
                raise ValueError(f"{self.where}: the row is not valid JSON ({cause}).") from None
            raise too_long(self.where) from None
        if end - start > MAX_ROW_CHARACTERS:
            raise too_long(self.where)
        self._advance(end)
        return value, start
