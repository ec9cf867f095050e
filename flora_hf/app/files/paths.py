"""From what a user names (files, folders, globs) to data files in a fixed order."""

import glob
import hashlib
import json
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from flora_hf.app.files.images import ENDINGS as IMAGE_ENDINGS
from flora_hf.app.files.records import READERS, ending_of, format_of
from flora_hf.messages import logger

MOST_WEIGHT = 1000
_NOT_DATA = re.compile(r"(readme|licen[cs]e|dataset_infos?)(\.\w+)?", re.IGNORECASE)
_HIDDEN = (".", "__MACOSX", "~$")  # the last is Excel's lock file
_SPLITS = {"train": "train|training", "validation": "validation|valid|val|dev|eval", "test": "test"}


def expand(names: str | Sequence[str], flag: str = "--train_file", split: str = "train") -> list[Path]:
    """List the data files in the order given. A folder or a glob is sorted by name, with 2 before 10."""
    return [path for files in expand_each(names, flag, split) for path in files]


def expand_each(names: str | Sequence[str], flag: str, split: str) -> list[list[Path]]:
    """The files of `expand`, as one list for each name."""
    found = [_files_of(str(name), flag, split) for name in ([names] if isinstance(names, str) else names)]
    seen = set[Path]()
    for path in (path for files in found for path in files):
        format_of(path)
        if (real := path.resolve()) in seen:
            raise ValueError(f"{flag} names {path} twice, so its rows would count twice. Name it once.")
        seen.add(real)
    return found


def split_weight(source: str) -> tuple[str, float]:
    """Read PATH:WEIGHT. What exists under the whole name is a path, so names may hold colons."""
    name, _, ending = source.rpartition(":")
    if not name or re.search(r"[/\\]", ending) or _exists(source):  # a slash follows the letter of a drive
        return source, 1
    with suppress(ValueError):
        if 0 < (weight := float(ending)) <= MOST_WEIGHT:
            return name, weight
    if _exists(name):
        raise ValueError(
            f"--train_file {source} has the weight {ending!r}. Give a number above 0 and at most {MOST_WEIGHT:,}, as "
            f"in {name}:3 or {name}:0.5."
        )
    return source, 1


def _exists(name: str) -> bool:
    return os.path.exists(path := os.path.expanduser(name)) or any(glob.iglob(path, recursive=True))


def describe(paths: Sequence[Path]) -> str:
    if len(paths) == 1:
        return str(paths[0])
    shown = paths if len(paths) <= 6 else [*paths[:3], "...", *paths[-2:]]
    return f"{len(paths):,} files ({', then '.join(map(str, shown))})"


def digest(paths: Iterable[Path]) -> str:
    """Return a hash that changes with the files' content and order, but not if they are moved."""
    combined = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            combined.update(hashlib.file_digest(file, "sha256").digest())
    return combined.hexdigest()


def _files_of(name: str, flag: str, split: str) -> list[Path]:
    path = Path(name).expanduser()
    if name and path.is_file():
        return [path]
    if name and path.is_dir():
        return _in_folder(path, flag, split)
    if flag != "--train_file" and re.search(r":[\d.]+$", name) and not _exists(name):
        raise ValueError(f"{flag} {name} does not exist. Only --train_file takes a weight, so drop it if it is one.")
    if not re.search(r"[*?[]", name):
        raise ValueError(f"{flag} {name} does not exist, or is not a file or a folder.")
    found = sorted(map(Path, glob.glob(str(path), recursive=True)), key=_natural_order)
    folders = [] if "**" in name else [path for path in found if path.is_dir()]
    files = _data_among([path for path in found if path.is_file() and not path.name.startswith(_HIDDEN)], name)
    files += [path for folder in folders for path in _in_folder(folder, flag, split)]
    if not files:
        raise ValueError(f"{flag} {name} matches no data file ({', '.join(READERS)}).")
    return files


def _in_folder(folder: Path, flag: str, split: str) -> list[Path]:
    if (folder / "dataset_dict.json").is_file():
        splits = _listed(folder / "dataset_dict.json", "splits")
        if split not in splits:
            raise ValueError(
                f"{folder} has no split {split!r}, only {', '.join(splits)}. Name one, as in {flag} {folder}/NAME."
            )
        folder /= split
    if (folder / "state.json").is_file() and (folder / "dataset_info.json").is_file():  # from `save_to_disk`
        files = [folder / Path(entry["filename"]).name for entry in _listed(folder / "state.json", "_data_files")]
        if missing := [path for path in files if not path.is_file()]:
            raise ValueError(f"{missing[0]} is missing from its data set. Copy or save the folder again.")
        return files
    found = sorted((path for path in folder.rglob("*") if path.is_file()), key=_natural_order)
    files = _data_among(
        [p for p in found if not any(s.startswith(_HIDDEN) for s in p.relative_to(folder).parts)], folder
    )
    if not files:
        raise ValueError(f"{flag} {folder} holds no data file ({', '.join(READERS)}).")
    if saved := [path.parent for path in files if path.name == "state.json" and any(path.parent.glob("*.arrow"))]:
        raise ValueError(f"{folder} holds the saved data set {saved[0]}. Name each with {flag}.")
    _check_one_split(folder, files, flag)
    return files


def _listed(path: Path, key: str) -> list[Any]:
    try:
        with path.open("rb") as file:
            return list(json.loads(file.read(2**24))[key])
    except (ValueError, LookupError, TypeError, RecursionError):
        raise ValueError(f"{path} is not as `save_to_disk` writes it. Save the data set again.") from None


def _data_among(paths: list[Path], source: object) -> list[Path]:
    paths = [path for path in paths if not _NOT_DATA.fullmatch(path.name)]
    files = [path for path in paths if ending_of(path) in READERS]
    if files and (others := [path for path in paths if ending_of(path) not in (*READERS, *IMAGE_ENDINGS)]):
        logger.warning(f"{source}: {len(others):,} files are skipped for their endings, such as {others[0]}.")
    return files


def _check_one_split(folder: Path, files: list[Path], flag: str) -> None:
    """Refuse a folder that seems to hold test rows too, since training on them would inflate every score."""
    examples = {
        split: path
        for path in reversed(files)
        for split, words in _SPLITS.items()
        if re.search(rf"(?<![a-z])({words})(?![a-z])", str(path.relative_to(folder)).lower())
    }
    if len(set(examples.values())) > 1:
        first, second, *_ = sorted(set(examples.values()))
        raise ValueError(
            f"{folder} seems to hold several splits, such as {first} and {second}. Name the files that you mean, as in "
            f"{flag} '{folder}/**/train*', or all of them with '{folder}/**'."
        )


def _natural_order(path: Path) -> list[list[Any]]:
    return [
        [int(run) if index % 2 else run for index, run in enumerate(re.split(r"(\d+)", part))] for part in path.parts
    ] + [[str(path)]]
