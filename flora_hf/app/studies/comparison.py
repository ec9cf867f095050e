"""What a sweep's runs say of each method, beside the untrained model and the reference."""

from dataclasses import dataclass
from statistics import fmean

from flora_hf.app.studies.bootstrap import Difference, paired_difference
from flora_hf.app.studies.grid import Method, Point
from flora_hf.app.studies.results import Record, Results
from flora_hf.messages import SCORE_TITLES


@dataclass
class Row:
    method: Method
    point: Point | None
    trials: list[Record]
    runs: list[Record]  # at `point`, one for each seed so far
    cost: Record | None

    @property
    def finished(self) -> list[Record]:
        return [run for run in self.runs if run.status == "finished"]

    @property
    def is_trained(self) -> bool:
        return all(run.settings["do_train"] for run in self.runs)

    @property
    def mishap(self) -> str | None:
        """Why there is no figure."""
        if self.finished:
            return None
        if len(self.trials) < len(self.method.points) and self.trials:
            return f"{len(self.trials)} of {len(self.method.points)} trials"
        return " or ".join(sorted({run.status for run in self.runs or self.trials})) or "not run"

    @property
    def is_on_edge(self) -> bool:
        """Whether a wider grid of numbers might have found a better point."""
        for name, values in self.method.grid.items() if self.point else ():
            try:
                ordered = sorted(values, key=float)
            except ValueError:
                continue
            if len(values) > 1 and self.point and self.point[name] in (ordered[0], ordered[-1]):
                return True
        return False

    def by_seed(self, name: str) -> dict[int, float]:
        return {run.seed: run.results[name] for run in self.finished if run.results.get(name) is not None}

    def cost_figure(self, name: str) -> float | None:
        return self.cost.results.get(name) if self.cost and self.cost.status == "finished" else None


class Comparison:
    def __init__(self, results: Results) -> None:
        self.results = results
        self.rows = [self._row(method) for method in results.methods]
        self.untrained = next((row for row in self.rows if not row.is_trained), None)
        self.reference = next((row for row in self.rows if row.method.name == results.reference), None)
        self.scores = [name for name in SCORE_TITLES if any(row.by_seed(f"test_{name}") for row in self.rows)]

    def recovery(self, row: Row) -> list[float]:
        """For each seed, the drop in validation loss from the untrained model, in percent of the reference's."""
        start = self.untrained.by_seed("eval_loss") if self.untrained else {}
        goal = self.reference.by_seed("eval_loss") if self.reference else {}
        if not start or not goal or not row.is_trained:
            return []
        drops = [
            (_of_seed(start, seed) - loss, _of_seed(start, seed) - _of_seed(goal, seed))
            for seed, loss in row.by_seed("eval_loss").items()
        ]
        return [100 * own / whole for own, whole in drops] if all(whole > 0 for _, whole in drops) else []

    def difference(self, row: Row) -> Difference | None:
        """In the first score, from the reference's runs with the same seeds."""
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

    def speed(self, row: Row) -> float | None:
        own, base = (side and side.cost_figure("train_rows_per_second") for side in (row, self.reference))
        return own / base if own and base else None

    def _row(self, method: Method) -> Row:
        find, trials, point = self.results.find, self.results.trials(method), self.results.chosen(method)
        if point is None:
            return Row(method, None, trials, [], None)
        runs = [find(method, "final", point, seed) or find(method, "trial", point, seed) for seed in method.seeds]
        return Row(method, point, trials, [run for run in runs if run], find(method, "cost", point, method.seeds[0]))


def _of_seed(values: dict[int, float], seed: int) -> float:
    return values.get(seed, fmean(values.values()))


def _test_rows(run: Record, score: str) -> tuple[object, ...]:
    return len(run.by_row[score]), *map(run.settings.get, ("test_file", "test_dir", "dataset_name"))
