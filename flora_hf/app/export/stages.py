"""One run of `flora-hf export`: find the base and the rows, write the result beside its folder, and move it there."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from safetensors import SafetensorError

from flora_hf.app.export.card import write_export_card
from flora_hf.app.export.gguf_target import export_gguf
from flora_hf.app.export.job import ExportJob
from flora_hf.app.export.llama_cpp import LlamaCpp
from flora_hf.app.export.options import ExportOptions
from flora_hf.app.export.rows import data_recipe
from flora_hf.app.export.targets import export_adapter, export_model
from flora_hf.app.files.writing import give_usual_permissions, write_json
from flora_hf.app.models import source
from flora_hf.app.models.configs import load_model_config
from flora_hf.app.models.lora import import_peft
from flora_hf.app.recipe.folder.chain import REPORT_FILE, Run
from flora_hf.app.tasks.chat.task import ChatOptions
from flora_hf.compat.peft import check_saves_biases
from flora_hf.messages import format_bytes
from flora_hf.trainer.checkpoints import free_space

FORMAT_VERSION = 2


def run_export(options: ExportOptions) -> dict[str, Any]:
    """Return the report, as written to export.json."""
    run = Run.of(options.run)
    run.check_has_model(needs_training=True)
    if source.base_of_adapter(run.folder) is None:
        load_model_config(run.folder)
    recipe = data_recipe(options.run, run.record, options.data_flags, options.use_cpu)
    if "classification" in recipe.run.task:
        raise ValueError(f"export is for language models. The classifier in {run.folder} is ready to load as it is.")
    if options.to == "lora":
        check_saves_biases(import_peft().__version__)
    llama_cpp = LlamaCpp(options.llama_cpp, options.quantize) if options.writes_gguf else None
    with _staged(options.output_dir) as (folder, scratch):
        job = ExportJob(options, run, scratch)
        report: dict[str, Any] = {"format_version": FORMAT_VERSION, "to": options.to, "blend": options.blend}
        report |= {"base": job.base, "chain": [one.name for one in job.chain], "system_prompt": job.system_prompt}
        report |= {"images": True} if job.has_images else {}
        with suppress(ValueError):  # on Windows, no relative path leads to another drive
            report["run"] = Path(os.path.relpath(Path(run.folder).resolve(), options.output_dir.resolve())).as_posix()
        is_chat = isinstance(recipe.task, ChatOptions)
        if llama_cpp:
            report |= export_gguf(job, llama_cpp, is_chat, folder)
        else:
            report |= export_adapter(job, folder) if options.to == "lora" else export_model(job, folder)
        if report["runs"]:  # the last run's figures also stand alone
            report |= {key: value for key, value in report["runs"][-1].items() if key != "name"}
        report["bytes"] = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
        write_json(folder / REPORT_FILE, report)
        write_export_card(folder, report, job, is_chat)
        give_usual_permissions(file for file in folder.rglob("*") if file.is_file())
    return report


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
    except (SafetensorError, OSError) as error:
        free = format_bytes(free_space(target))
        raise ValueError(
            f"The export to {target} failed: {error}. The disk has {free} free. If that is too little space, free "
            "some or name another --output_dir."
        ) from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)
