"""Compares each method of a sweep with the untrained model and with the reference method."""

from dataclasses import dataclass
from statistics import fmean

from flora_hf.app.studies.bootstrap import paired_difference
from flora_hf.app.studies.grid import Method, Point
from flora_hf.app.studies.results import Record, Results
from flora_hf.messages import SCORE_TITLES


@dataclass
class MethodRuns:
    """The recorded runs of one method, which make one row of a report's table."""

    method: Method
    point: Point | None  # the best point of the grid, once all have been tried
    trials: list[Record]
    runs: list[Record]  # at `point`, one for each seed so far
    cost: Record | None  # the run that measured time and memory

    @property
    def title(self) -> str:
        return self.method.title or self.method.name

    @property
    def finished(self) -> list[Record]:
        return [run for run in self.runs if run.status == "finished"]

    @property
    def is_trained(self) -> bool:
        return all(run.settings["do_train"] for run in self.runs)

    @property
    def missing_reason(self) -> str | None:
        """The reason why this method has no result, or None if it has one."""
        if self.finished:
            return None
        if len(self.trials) < len(self.method.points) and self.trials:
            return f"{len(self.trials)} of {len(self.method.points)} trials"
        return " or ".join(sorted({run.status for run in self.runs or self.trials})) or "not run"

    @property
    def is_on_edge(self) -> bool:
        """Whether the chosen point has a grid's smallest or largest number, so that a wider grid might do better."""
        axes = ((value, self.method.sorted_numbers(name)) for name, value in (self.point or {}).items())
        return any(len(numbers) > 1 and float(value) in (numbers[0], numbers[-1]) for value, numbers in axes)

    def by_seed(self, name: str) -> dict[int, float]:
        return {run.seed: run.results[name] for run in self.finished if run.results.get(name) is not None}

    def cost_figure(self, name: str) -> float | None:
        return self.cost.results.get(name) if self.cost and self.cost.status == "finished" else None


class Comparison:
    """The methods of one sweep, and the figures that relate each to the others."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.rows = [self._row(method) for method in results.methods]
        self.untrained = next((row for row in self.rows if not row.is_trained), None)
        self.reference = next((row for row in self.rows if row.method.name == results.reference), None)
        self.scores = [name for name in SCORE_TITLES if any(row.by_seed(f"test_{name}") for row in self.rows)]

    def recovery(self, row: MethodRuns) -> list[float]:
        """For each seed, the drop in validation loss from the untrained model, in percent of the reference's."""
        start = self.untrained.by_seed("eval_loss") if self.untrained else {}
        goal = self.reference.by_seed("eval_loss") if self.reference else {}
        if not start or not goal or not row.is_trained:
            return []
        drops = [
            (_at_seed(start, seed) - loss, _at_seed(start, seed) - _at_seed(goal, seed))
            for seed, loss in row.by_seed("eval_loss").items()
        ]
        return [100 * own / target for own, target in drops] if all(target > 0 for _, target in drops) else []

    def difference(self, row: MethodRuns) -> tuple[float, ...] | None:
        """Return the difference from the reference in the first score, with its interval, over the seeds of both."""
        if not self.scores or self.reference is None or row is self.reference:
            return None
        score = self.scores[0]
        ours, theirs = (
            {run.seed: run for run in side.finished if score in run.by_row} for side in (row, self.reference)
        )
        seeds = sorted(ours.keys() & theirs.keys())
        if len({_test_rows(side[seed], score) for side in (ours, theirs) for seed in seeds}) != 1:
            return None
        return paired_difference(score, *([side[seed].by_row[score] for seed in seeds] for side in (ours, theirs)))

    def speed(self, row: MethodRuns) -> float | None:
        """Return the training speed as a multiple of the reference's."""
        own, base = (side and side.cost_figure("train_rows_per_second") for side in (row, self.reference))
        return own / base if own and base else None

    def _row(self, method: Method) -> MethodRuns:
        find, trials, point = self.results.find, self.results.trials(method), self.results.chosen(method)
        runs = [find(method, "final", point, seed) or find(method, "trial", point, seed) for seed in method.seeds]
        return MethodRuns(
            method, point, trials, [run for run in runs if run], find(method, "cost", point, method.seeds[0])
        )


def _at_seed(values: dict[int, float], seed: int) -> float:
    """Return the value for `seed`, or the mean of the others if that seed was not run."""
    return values.get(seed, fmean(values.values()))


def _test_rows(run: Record, score: str) -> tuple[object, ...]:
    """Identify the test data, since only runs that were scored on the same rows can be paired."""
    return len(run.by_row[score]), *map(run.settings.get, ("test_file", "test_dir", "dataset_name"))
