"""Finished runs side by side: the settings in which they differ, their results, and whether their losses compare."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from flora_hf.app.files.markdown import plain
from flora_hf.app.files.terminal import printable, shortened
from flora_hf.app.recipe.folder.record import RUN_FILE, RunRecord, changed_settings, read_record
from flora_hf.app.recipe.folder.run_files import HELD_OUT_FILE, RESULTS_FILE
from flora_hf.app.recipe.report.summary import figures, has_few_rows
from flora_hf.trainer.checkpoints import list_checkpoints

_CELL_CHARACTERS = 48
_CHOSEN = "†"
_OF_THE_LOSS = {"task", "beta", "sft_weight"}


class FinishedRun(NamedTuple):
    name: str  # as Markdown
    record: RunRecord
    results: dict[str, Any]
    held_out: list[str]  # the places of those rows in their files, which may have moved

    @classmethod
    def read(cls, folder: Path) -> "FinishedRun":
        if (record := read_record(folder)) is None:
            runs = [folder.parent] if read_record(folder.parent) else [f.parent for f in folder.glob(f"*/{RUN_FILE}")]
            example = f", such as {min(runs)}" if runs else ""
            raise ValueError(f"{folder} has no readable {RUN_FILE}. Name the --output_dir of a run{example}.")
        try:
            results = dict(json.loads((folder / RESULTS_FILE).read_bytes()))
        except FileNotFoundError:
            results = {}
        except (ValueError, TypeError):
            raise ValueError(f"{folder / RESULTS_FILE} is damaged. Resume the run to write it again.") from None
        if not results or _has_trained_on(folder, results.get("train_steps", 0)):
            raise ValueError(f"The run in {folder} has not finished. Wait for it, or repeat its command to resume it.")
        file = folder / HELD_OUT_FILE
        lines = file.read_text(encoding="utf-8", errors="replace").splitlines() if file.exists() else []
        return cls(_escaped(str(folder)), record, results, [line.rpartition(", ")[2] for line in lines])

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.record.settings, **self.record.chosen}


def _has_trained_on(folder: Path, steps: int) -> bool:
    """A run that goes on from its end keeps the earlier results until it has new ones."""
    later = (path for path in list_checkpoints(folder) if int(path.name.split("-")[1]) > steps)
    return any(path.stat().st_mtime > (folder / RESULTS_FILE).stat().st_mtime for path in later)


def compare(folders: Sequence[Path]) -> str:
    """Return Markdown with a column for each run, which is aligned for a terminal."""
    runs = [FinishedRun.read(folder) for folder in folders]
    results = [figures(run.results) for run in runs]
    titles = dict.fromkeys(title for own in sorted(results, key=len, reverse=True) for title in own)
    settings = _differing_settings(runs)
    rows = settings | {title: [own.get(title, "") for own in results] for title in titles}
    has_chosen = any(cell.endswith(_CHOSEN) for cells in settings.values() for cell in cells)
    legend = [f"{_CHOSEN} The run chose this value itself."] if has_chosen else []
    return "\n\n".join([_table({"Run": [run.name for run in runs]} | rows), *legend, *_caveats(runs)])


def _differing_settings(runs: Sequence[FinishedRun]) -> dict[str, list[str]]:
    """They are compared by their meaning, as on resuming, so a default that is spelled out is no difference."""
    changes = [changed_settings(runs[0].settings, run.settings) for run in runs]
    chosen = [changed_settings(run.record.settings, run.settings) for run in runs]
    rows = {}
    for name, first in sorted({name: old for own in changes for name, (old, _) in own.items()}.items()):
        meant = [own[name][1] if name in own else first for own in changes]
        is_named = any(name in run.settings or f"{name}=" in (run.settings.get("optim_args") or "") for run in runs)
        if is_named or len({str(value) for value in meant if value is not None}) > 1:  # not just another task's option
            cells = (_cell(run.settings.get(name, value)) for run, value in zip(runs, meant, strict=True))
            rows[name] = [f"{cell} {_CHOSEN}" if name in own else cell for cell, own in zip(cells, chosen, strict=True)]
    return rows


def _caveats(runs: Sequence[FinishedRun]) -> list[str]:
    scored = [run for run in runs if "eval_loss" in run.results]
    known = [run for run in scored if run.record.data.keys() >= {"validation", "format"}]
    causes: dict[str, Callable[[FinishedRun], Any]] = {
        "held-out rows": lambda run: (run.record.data["validation"], run.results["validation_samples"], run.held_out),
        "tokenizers, chat templates or length limits": lambda run: run.record.data["format"],
        "objectives": lambda run: changed_settings(known[0].settings, run.settings).keys() & _OF_THE_LOSS,
    }
    notes = [
        f"The losses of {_names(others)} do not compare with those of {known[0].name}, since their {cause} differ."
        for cause, of in causes.items()
        if (others := [run for run in known if of(run) != of(known[0])])
    ]
    if len(scored) > 1 and (unknown := [run for run in scored if run not in known]):
        notes.append(f"The held-out rows or the tokenizer of {_names(unknown)} are unknown, so losses may not compare.")
    if few := [run for run in scored if has_few_rows(run.results)]:
        notes.append(f"The held-out rows of {_names(few)} are too few to judge by.")
    return notes


def _names(runs: Sequence[FinishedRun]) -> str:
    return ", ".join(run.name for run in runs)


def _cell(value: Any) -> str:
    text = ", ".join(map(str, value)) if isinstance(value, list) else "not set" if value is None else str(value)
    return _escaped(shortened(text, _CELL_CHARACTERS))


def _escaped(text: str) -> str:
    return printable(plain(text)).replace("|", "\\|")


def _table(rows: dict[str, list[str]]) -> str:
    lines = [[title, *cells] for title, cells in rows.items()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
