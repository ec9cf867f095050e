"""Writing an adapter or a plain model, and measuring what it keeps of the gain."""

from pathlib import Path
from typing import Any

from flora_hf.app.export.adapter import EMBEDDINGS
from flora_hf.app.export.gain import Gain
from flora_hf.app.export.job import ExportJob
from flora_hf.app.export.ranks import write_adapter
from flora_hf.app.models import source
from flora_hf.app.models.published import keep_published
from flora_hf.app.weights.saving import save_model, ties_head
from flora_hf.app.weights.stored import StoredModel
from flora_hf.messages import logger


def export_adapter(job: ExportJob, folder: Path) -> dict[str, Any]:
    """Return the figures for the report."""
    assert job.change is not None
    if job.change.adds_tokens:
        raise ValueError("The run added tokens, and an adapter cannot add them to the base. Use --to model.")
    gains = _gains(job)
    figures, losses = write_adapter(job.change, [run.rows for run in job.runs], gains, job.options, folder)
    source.copy_all_but_weights(job.trained.name, folder)
    if EMBEDDINGS in figures["parts"] and ties_head(job.trained.config):
        logger.warning(
            "The embedding is tied to the head, so merge_and_unload would add its change twice. "
            "`flora-hf export ADAPTER --to model` merges this adapter correctly."
        )
    figures["base_fingerprint"] = source.fingerprint(job.change.base.name)
    return figures | {"runs": [gain.figures(loss) for gain, loss in zip(gains, losses, strict=True)]}


def export_model(job: ExportJob, folder: Path) -> dict[str, Any]:
    """The loss is that of the files, as transformers loads them."""
    write_model(job, folder)
    written = StoredModel(str(folder), job.scratch, job.trained.kind)
    blank = lambda gain: gain.rows.blank_model(written)  # noqa: E731
    return {"runs": [gain.figures(gain.rows.loss(blank(gain), written.read, "The export")) for gain in _gains(job)]}


def write_model(job: ExportJob, folder: Path) -> None:
    save_model(job.trained, job.values, folder)
    source.copy_all_but_weights(job.trained.name, folder)
    keep_published(job.trained.name, folder)
    if job.change:  # a script or an earlier release saved the files anew, and a script may have saved no tokenizer
        if not (folder / "tokenizer_config.json").exists():
            source.copy_all_but_weights(job.change.base.name, folder, overwrite=False)
        keep_published(job.change.base.name, folder)


def _gains(job: ExportJob) -> list[Gain]:
    return [Gain(run.name, run.rows, run.start, job.trained.read) for run in job.runs if run.start and run.is_measured]
