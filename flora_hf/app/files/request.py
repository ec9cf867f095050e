"""What a caller and a user tell the readers, and what the readers give back."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from flora_hf.app.files.columns import Column, normalize


class Record(NamedTuple):
    """One row of a file, by column name, and its place for error messages."""

    values: dict[str, Any]
    where: str  # such as "mine.jsonl, line 3"


@dataclass(frozen=True)
class Request:
    """The columns that a task looks for, and the user's options for reading files."""

    expected: tuple[str, ...] = ()  # names that mark a header
    required: tuple[Column, ...] = ()  # those of them that must be there
    unnamed: tuple[str, ...] = ()  # the names to give the columns of a table without a header
    encoding: str | None = None
    column_names: str | None = None
    sheet: str | None = None

    @cached_property
    def given_names(self) -> list[str]:
        return [name.strip() for name in self.column_names.split(",")] if self.column_names else []

    def expects(self, name: str) -> bool:
        name = normalize(name)
        return name in self._normalized or name.rpartition(".")[2] in self._normalized

    def count_expected(self, names: Iterable[str]) -> int:
        return len({normalize(name) for name in names if self.expects(name)})

    @property
    def full_score(self) -> int:
        """The number of expected names that a complete header has."""
        return len(self.required) or 2

    def header_score(self, cells: Iterable[str]) -> int:
        return min(self.count_expected(cells), self.full_score)

    @cached_property
    def _normalized(self) -> frozenset[str]:
        return frozenset(map(normalize, self.expected))
