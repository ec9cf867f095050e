"""One run of `flora-hf export`: find the base and the rows, write the result beside its folder, and move it there."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from flora_hf.app.export.card import write_export_card
from flora_hf.app.export.change import Change
from flora_hf.app.export.llama_cpp import LlamaCpp
from flora_hf.app.export.options import ExportOptions
from flora_hf.app.export.rows import Rows, data_recipe
from flora_hf.app.export.targets import Export, write_target
from flora_hf.app.files.writing import write_json
from flora_hf.app.models import source
from flora_hf.app.models.configs import load_model_config
from flora_hf.app.models.lora import import_peft
from flora_hf.app.recipe.record import RunRecord, read_record
from flora_hf.app.tasks import data
from flora_hf.app.tasks.chat.task import ChatOptions
from flora_hf.app.weights.merging import merge_adapter
from flora_hf.app.weights.stored import StoredModel
from flora_hf.compat.peft import check_saves_biases
from flora_hf.messages import logger
from flora_hf.trainer.checkpoints import list_checkpoints

FORMAT_VERSION = 1
REPORT_FILE = "export.json"


def run_export(options: ExportOptions) -> dict[str, Any]:
    """Return the report, as written to export.json."""
    run = Path(options.run)
    record = read_record(run) or (read_record(run.parent) if run in list_checkpoints(run.parent) else None)
    _check_has_model(run, record)
    recipe = data_recipe(options.run, record, options.data_flags, options.use_cpu)
    if "classification" in recipe.run.task:
        raise ValueError(f"export is for language models. The classifier in {run} is ready to load as it is.")
    if options.to == "lora":
        check_saves_biases(import_peft().__version__)
    llama_cpp = LlamaCpp(options.llama_cpp, options.quantize) if options.writes_gguf else None
    base = _base(options, record)
    has_rows = _has_rows(options, recipe)
    with _staged(options.output_dir) as (folder, scratch):
        trained = StoredModel(_plain_model(options, scratch), scratch)
        change = rows = None
        if base:
            fingerprints = record.bases if record else ()
            change = Change(trained, StoredModel(base, scratch, trained.kind), options.blend, fingerprints)
        if change and has_rows:
            recipe = data_recipe(trained.name, record, options.data_flags, options.use_cpu)
            rows = Rows(recipe, trained, with_training=options.to == "lora")
            if record and not options.data_flags:
                rows.warn_if_changed(record)
        export = Export(options, trained, change, rows, llama_cpp, isinstance(recipe.task, ChatOptions), _name(run))
        report = {"format_version": FORMAT_VERSION, "to": options.to, "blend": options.blend, "base": base}
        report |= write_target(export, folder, scratch)
        report["bytes"] = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
        write_json(folder / REPORT_FILE, report)
        write_export_card(folder, report, record, options.output_dir.name, trained.kind)
    return report


def _check_has_model(run: Path, record: RunRecord | None) -> None:
    if record and not any(run.glob("*.safetensors")):
        last = next(reversed(list_checkpoints(run)), None)
        way_out = f"Finish it, or export {last}." if last else "Export the folder of a run that has trained."
        raise ValueError(f"The run in {run} has saved no model. {way_out}")
    if source.base_of_adapter(str(run)) is None:
        load_model_config(str(run))


def _base(options: ExportOptions, record: RunRecord | None) -> str | None:
    """None if the base is unknown, and the export can do without it."""
    if options.base:
        return options.base
    settings = record.settings if record and not record.settings.get("from_scratch") else {}
    named = source.base_of_adapter(options.run) or settings.get("model_name_or_path")
    problem = f"{options.run} has no record of a base"
    if named:
        try:
            load_model_config(named)
            return source.base_of_adapter(named) or str(named)
        except ValueError:
            problem = f"The base {named} cannot be loaded from here"
    if options.needs_base:
        raise ValueError(f"{problem}. Name the model that training began with, as --base NAME.")
    logger.warning(f"{problem}, so the gain is not measured. --base names it.")
    return None


def _has_rows(options: ExportOptions, recipe: Any) -> bool:
    """An adapter cannot do without training rows. The other targets only lose their measurement."""
    task, is_adapter = recipe.task, options.to == "lora"
    if is_adapter and not task.has_split("train"):
        raise ValueError(
            "An adapter is made from what the model does on its training rows. Name them with --train_file, and "
            "held-out rows with --validation_file. For plain text, add --task language-modeling."
        )
    try:
        data.check_files(task)
    except ValueError as error:
        if is_adapter or options.data_flags:
            raise ValueError(f"{error} Export from where the run began, or give that flag the new place.") from None
        logger.warning(f"{error} So the gain is not measured.")
        return False
    return task.has_split("train") or task.has_split("validation")


def _plain_model(options: ExportOptions, scratch: Path) -> str:
    """A run of LoRA is merged first."""
    if (base := source.base_of_adapter(options.run)) is None:
        return options.run
    merged = Path(tempfile.mkdtemp(dir=scratch))
    merge_adapter(options.run, StoredModel(options.base or base, scratch), merged)
    return str(merged)


def _name(run: Path) -> str:
    """The run's name, as Ollama allows it."""
    return re.sub(r"[^a-z0-9]+", "-", run.resolve().name.lower()).strip("-")[:60] or "model"


@contextmanager
def _staged(target: Path) -> Iterator[tuple[Path, Path]]:
    """Yield a folder that becomes `target` if all goes well, and one for temporary files on the same disk."""
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise ValueError(f"--output_dir {target} is not an empty folder. Name another, or delete it.")
    target = target.resolve()
    (partial := target.with_name(f".{target.name}.partial")).mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(partial / "lock", timeout=0).acquire()
    except Timeout:
        raise ValueError(f"Another export is writing to {target}. Name another --output_dir.") from None
    try:
        with lock:
            folder, scratch = partial / "result", partial / "scratch"
            for own in (folder, scratch):
                shutil.rmtree(own, ignore_errors=True)  # of an export that was killed
                own.mkdir(exist_ok=True)
            yield folder, scratch
            if target.exists():
                target.rmdir()
            folder.rename(target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
