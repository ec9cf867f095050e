"""The result file: a line of JSON that describes the sweep, then one for each run."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

from filelock import FileLock

from flora_hf.app.files.writing import write_atomically
from flora_hf.app.studies.grid import Method, Point, Sweep

FORMAT_VERSION = 1

# A trial tries one point of the grid. A final run tests the best point, and a cost run measures its time and memory.
Stage = Literal["trial", "final", "cost"]


@dataclass
class Record:
    """The settings and the outcome of one run."""

    method: str
    stage: Stage
    point: Point
    seed: int
    status: Literal["finished", "diverged", "failed"]
    settings: dict[str, Any]
    versions: dict[str, str]
    error: str | None = None
    results: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, list[list[Any]]] = field(default_factory=dict)  # pairs of step and loss
    by_row: dict[str, list[Any]] = field(default_factory=dict)  # each test row's score, for the bootstrap

    @property
    def key(self) -> tuple[str, Stage, Point, int]:
        return self.method, self.stage, self.point, self.seed


@dataclass
class Results:
    """The contents of a result file."""

    title: str
    reference: str | None
    methods: list[Method]
    records: list[Record]

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            text = path.read_text(encoding="utf-8-sig")
            head, *lines = (json.loads(line) for line in text.split("\n") if line.strip())
            if (found := head["format_version"]) <= FORMAT_VERSION:
                methods = [Method(**method) for method in head["methods"]]
                return cls(head["title"], head["reference"], methods, [Record(**line) for line in lines])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is not a result file of `flora-hf sweep`, or is damaged ({error!r}).") from None
        raise ValueError(f"{path} was written by a later flora-hf (format {found}). Upgrade flora-hf.")

    def find(self, method: Method, stage: Stage, point: Point | None, seed: int) -> Record | None:
        return next((record for record in self.records if record.key == (method.name, stage, point, seed)), None)

    def trials(self, method: Method) -> list[Record]:
        return [record for point in method.points if (record := self.find(method, "trial", point, method.seeds[0]))]

    def best_trial(self, method: Method) -> Record | None:
        finished = [record for record in self.trials(method) if record.status == "finished"]
        return min(finished, key=lambda record: record.results["eval_loss"], default=None)

    def chosen(self, method: Method) -> Point | None:
        """The point with the lowest validation loss, once every point of the grid has been tried."""
        if len(method.points) == 1:
            return method.points[0]
        best = self.best_trial(method)
        return best.point if best and len(self.trials(method)) == len(method.points) else None


class ResultFile:
    """A sweep's result file on the disk. Several processes may add to it at the same time."""

    def __init__(self, path: Path, sweep: Sweep) -> None:
        self.path, self.sweep = path, sweep

    def read(self) -> Results:
        records = Results.read(self.path).records if self.path.exists() else []
        return Results(self.sweep.title, self.sweep.reference, self.sweep.methods, records)

    def write(self, new: Record | None = None) -> None:
        """Bring the sweep's description up to date, and put `new` in place of an earlier attempt."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path.with_name(f".{self.path.name}.lock")):
            results = self.read()
            if new is not None:
                results.records = [*(record for record in results.records if record.key != new.key), new]
            head = {"format_version": FORMAT_VERSION, **asdict(results)}
            lines = [head, *head.pop("records")]
            write_atomically(self.path, "".join(map(_json_line, lines)))


def _json_line(value: Any) -> str:
    """Write NaN and infinity as null, since standard JSON has neither."""
    return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), separators=(",", ":")) + "\n"
