"""The model card, README.md. It is meant to be shared, so it shows no row of the data and no folder of this machine."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

from huggingface_hub import ModelCardData, constants

from flora_hf import __version__
from flora_hf.app.files.markdown import code_block, markdown, plain
from flora_hf.app.recipe.folder.chain import Run, chain_of
from flora_hf.app.recipe.folder.record import RunRecord
from flora_hf.app.recipe.folder.run_files import CARD_FILE, CARD_MARK, PLOT_FILE
from flora_hf.app.recipe.report.loss_plot import plot_loss
from flora_hf.app.recipe.report.summary import score_lines, usage, verdict
from flora_hf.app.recipe.settings.options import RunOptions
from flora_hf.app.tasks.options import DATA_PATHS
from flora_hf.app.tasks.registry import find_task

_PATHS = (*DATA_PATHS, "replay_file", "model_name_or_path", "tokenizer_name", "chat_template", "deepspeed")
_NOT_SHOWN = re.compile(r"device_map|label_names|do_\w+|hub_\w+|(eval|save)_\w+|\w*token|\w*_config|\w*_dir")
_SHOWN_CHARACTERS = 200


def write_run_card(folder: Path, record: RunRecord, results: Mapping[str, Any], history: list[dict[str, Any]]) -> None:
    settings, name = record.settings, folder.resolve().name
    task = find_task(settings.get("task", RunOptions.task))
    notes = [plain(sentence) for sentence in verdict(results, task.Objective)]
    if plot_loss(history, folder / PLOT_FILE):
        notes.append(f"![The loss during training]({PLOT_FILE})")
    rows = {"Training rows": f"{results['train_samples']:,}"} if "train_samples" in results else {}
    scores = rows | {"Steps": f"{results['train_steps']:,}"} | score_lines(results, task.Objective)
    pipeline = task.pipeline
    own: dict[str, Any] = {"system_prompt": record.system_prompt, "has_images": record.has_images}
    code = usage(name, *pipeline, **own) if pipeline else _loading(folder, name)
    chain = chain_of(Run(str(folder), record))
    library = "transformers" if (folder / "config.json").exists() else "peft"
    loading, shown = code_block(code, "python"), settings_of(record)
    base, is_trained = chain[0].base, results.get("best_step") != 0
    text = card_text(name, chain, base, library, scores, shown, loading, record.system_prompt, notes, is_trained)
    (folder / CARD_FILE).write_text(text, encoding="utf-8", newline="\n")


def card_text(
    name: str,
    chain: Sequence[Run],
    base: str | None,
    library: str,
    scores: Mapping[str, str],
    settings: Mapping[str, str],
    loading: str,
    system_prompt: str | None,
    notes: Sequence[str] = (),
    is_trained: bool = True,
) -> str:
    """`loading` and `notes` are Markdown, and all else is text."""
    header = ModelCardData(
        base_model=base if base and _is_hub_name(base) else None, library_name=library, tags=["flora-hf"]
    )
    origin = f"is a fine-tune of {plain(_without_folders(base))}" if base else "was trained"
    origin = f"{origin}, with" if is_trained else "still has the weights from before its run of"
    runs = ", then ".join(plain(run.name) for run in chain)
    history = f" It comes from {len(chain)} runs: {runs}." if len(chain) > 1 else ""
    parts = [
        f"---\n{header.to_yaml()}\n---",
        CARD_MARK,
        f"# {plain(name)}",
        f"This model {origin} flora-hf {__version__}.{history}",
        "## Use",
        *(["It was trained with this system prompt:", code_block(system_prompt, "text")] if system_prompt else []),
        loading,
        "## Results",
        _table("Measure", scores),
        *notes,
        *(["## Data and settings", _table("Option", settings)] if settings else []),
    ]
    return "\n\n".join(parts) + "\n"


def settings_of(record: RunRecord) -> dict[str, str]:
    shown = {}
    for name, value in sorted({**record.settings, **record.chosen}.items()):
        if name in _PATHS and value:
            shown[name] = ", ".join(map(_without_folders, [value] if isinstance(value, str) else value))
        elif not _NOT_SHOWN.fullmatch(name):
            shown[name] = str(value)
    return {name: text[:_SHOWN_CHARACTERS] + "..." * (len(text) > _SHOWN_CHARACTERS) for name, text in shown.items()}


def _loading(folder: Path, name: str) -> str:
    config = folder / "config.json"
    kind = json.loads(config.read_bytes())["architectures"][0] if config.exists() else "AutoModel"
    return f"from transformers import {kind}\n\nmodel = {kind}.from_pretrained({json.dumps(name)})"


def _table(title: str, values: Mapping[str, str]) -> str:
    return markdown([{title: plain(name), "Value": plain(text)} for name, text in values.items()])


def _is_hub_name(name: str) -> bool:
    """A relative path looks the same, and need not exist from here. A model of the hub is in the cache by now."""
    is_valid = re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", name) and not Path(name).exists()
    return bool(is_valid and Path(constants.HF_HUB_CACHE, f"models--{name.replace('/', '--')}").is_dir())


def _without_folders(name: str) -> str:
    is_template = "{{" in name or "{%" in name
    return name if is_template or _is_hub_name(name) else PurePath(name).name
