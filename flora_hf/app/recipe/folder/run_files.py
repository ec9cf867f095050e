"""The files that a run writes into its folder, and telling them from the user's."""

import glob
import os
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from flora_hf.app.models import source
from flora_hf.app.objectives.dpo import REFERENCE_FILE
from flora_hf.app.recipe.folder.record import RUN_FILE, read_record
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.app.tasks.options import SPLITS
from flora_hf.messages import logger
from flora_hf.trainer.checkpoints import list_checkpoints

CARD_FILE, PLOT_FILE = "README.md", "loss.svg"
CARD_MARK = "<!-- flora-hf wrote this card, and may replace it. Delete this line to keep your changes. -->"
RESULTS_FILE = "all_results.json"
PREDICTIONS_FILE = "generated_predictions.txt"
ROW_SCORES_FILE = "row_scores.json"
HISTORY_FILE = "trainer_state.json"
REPLIES_FILE = "replies.json"
HELD_OUT_FILE = "held_out.txt"
REPLAY_FILE = "replayed_samples.json"
BEFORE_RECORD = (f"{RUN_FILE}.partial", REPLAY_FILE, REFERENCE_FILE)  # a run writes these again if it starts afresh
_AFTER_RECORD = (RESULTS_FILE, PREDICTIONS_FILE, ROW_SCORES_FILE, HISTORY_FILE, REPLIES_FILE, HELD_OUT_FILE, PLOT_FILE)
_TENSORBOARD = "runs/*/events.out.tfevents.*"


def may_write_card(folder: Path) -> bool:
    """A README.md of the user's own stays."""
    return not (folder / CARD_FILE).exists() or CARD_MARK.encode() in (folder / CARD_FILE).read_bytes()


def written_by_run(folder: Path) -> list[Path]:
    """The files and checkpoints of the run in `folder`. Its record comes last, since it names the others."""
    if (record := read_record(folder)) is None:
        return _matching(folder, BEFORE_RECORD)
    results = [*BEFORE_RECORD, *_AFTER_RECORD, *[CARD_FILE] * may_write_card(folder)]
    patterns = [*results, *(f"{name}.partial" for name in results), _TENSORBOARD, *map(glob.escape, record.files)]
    return [*list_checkpoints(folder), *_matching(folder, patterns), folder / RUN_FILE]


def check_nothing_is_replaced(folder: Path, side_files: Iterable[str]) -> None:
    """Refuse a folder with a file of the user's that a run would replace, or that would load as part of its model."""
    patterns = (RUN_FILE, *_AFTER_RECORD, *source.MODEL_FILES, *map(glob.escape, side_files))
    if foreign := sorted({*list_checkpoints(folder), *_matching(folder, patterns)} - {*written_by_run(folder)}):
        names = ", ".join(str(path.relative_to(folder)) for path in foreign[:3]) + ", ..." * (len(foreign) > 3)
        raise ValueError(
            f"{folder} holds {names}, which no run of flora-hf wrote. A run keeps its own files under such names, and "
            "never replaces yours. Move them, or name another --output_dir."
        )


def check_no_input_is_deleted(folder: Path, recipe: Recipe) -> None:
    written = [path.resolve() for path in written_by_run(folder)]
    for role, name in _inputs_of(recipe):
        place = Path(name).expanduser().resolve()
        is_the_model = place == folder.resolve() and any((place / file).exists() for file in source.CONFIG_FILES)
        if is_the_model or any(map(place.is_relative_to, written)):
            raise ValueError(f"{role} {name} lies in --output_dir, and would be overwritten. Name another folder.")


def delete(paths: Sequence[Path], folder: Path) -> None:
    """Also delete the subfolders of `folder` that this leaves empty."""
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
        for parent in path.relative_to(folder).parents[:-1]:
            if (folder / parent).is_dir() and not any((folder / parent).iterdir()):
                (folder / parent).rmdir()


def move_model(saved: Path, folder: Path) -> None:
    """Move a saved model into the run's folder. The record names its files first, in case the run is killed."""
    record = read_record(folder)
    assert record is not None
    names = [file.relative_to(saved).as_posix() for file in saved.rglob("*") if file.is_file()]
    names = sorted({*names} - {CARD_FILE})  # PEFT writes a card of its own
    for taken in (folder / name for name in names if (folder / name).exists()):
        kept = taken.rename(taken.with_name(f"{taken.name}.{taken.stat().st_mtime_ns}"))
        logger.warning(f"The model has a file {taken.name} of its own, so yours is now {kept}.")
    record._replace(files=names).write(folder)
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (saved / name).replace(folder / name)
    shutil.rmtree(saved)


def delete_model(folder: Path) -> None:
    """Delete the final model and the results that describe it, to make room for the next."""
    record = read_record(folder)
    delete(_matching(folder, [RESULTS_FILE, *map(glob.escape, record.files if record else ())]), folder)


def _inputs_of(recipe: Recipe) -> list[tuple[str, str]]:
    """What the run reads, each with its role. A name may also be of the Hub."""
    options, run = recipe.task, recipe.run
    inputs = [(options.flag_of(split), name) for split in SPLITS for name in options.paths_of(split)]
    inputs += [("--replay_file", run.replay_file or ""), ("--general_file", run.general_file or "")]
    inputs = [(flag, found) for flag, name in inputs for found in glob.glob(name, recursive=True) or [name]]
    inputs += [
        ("--tokenizer_name", run.tokenizer_name or ""),
        ("--chat_template", recipe.settings.get("chat_template") or ""),
    ]
    role, name = "The model", run.model_name_or_path
    while name and all(name != known for _, known in inputs):
        inputs.append((role, name))
        record = read_record(Path(name))
        role, name = "The model's base", source.base_of_adapter(name) or (record and record.model)
    return [(role, name) for role, name in inputs if name and os.path.exists(os.path.expanduser(name))]


def _matching(folder: Path, patterns: Iterable[str]) -> list[Path]:
    """A record is only a file, so a name in it that leads out of the folder is passed over."""
    inside = (pattern for pattern in patterns if not Path(pattern).anchor and ".." not in Path(pattern).parts)
    return sorted({file for pattern in inside for file in folder.glob(pattern) if file.is_file()})
