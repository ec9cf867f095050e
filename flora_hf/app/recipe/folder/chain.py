"""The runs that made a model, each of which began with the result of the one before."""

from pathlib import Path
from typing import Any, NamedTuple

from flora_hf.app.models import source
from flora_hf.app.recipe.folder.record import RunRecord, read_record
from flora_hf.app.recipe.folder.run_files import RESULTS_FILE
from flora_hf.messages import logger
from flora_hf.trainer.checkpoints import list_checkpoints

REPORT_FILE = "export.json"


class Run(NamedTuple):
    folder: str
    record: RunRecord | None  # None for a model from a script

    @classmethod
    def of(cls, folder: str) -> "Run":
        """A checkpoint has the record of its run."""
        path = Path(folder)
        is_checkpoint = path in list_checkpoints(path.parent)
        return cls(folder, read_record(path) or (read_record(path.parent) if is_checkpoint else None))

    @property
    def name(self) -> str:
        return Path(self.folder).resolve().name

    @property
    def start(self) -> str | None:
        """The model or the adapter that the run began with."""
        if self.record is None:
            return source.base_of_adapter(self.folder)
        return None if self.record.settings.get("from_scratch") else self.record.model

    @property
    def base(self) -> str | None:
        """`start`, or its base if it is an adapter."""
        return self.start and (source.base_of_adapter(self.start) or self.start)

    @property
    def report(self) -> dict[str, Any]:
        """That of an export, or an empty one."""
        return source.stored_json(self.folder, REPORT_FILE)

    @property
    def system_prompt(self) -> str | None:
        return self.record.system_prompt if self.record else self.report.get("system_prompt")

    @property
    def results(self) -> dict[str, Any]:
        """Those of a finished run, or else empty ones."""
        return source.stored_json(self.folder, RESULTS_FILE) if self.record else {}

    @property
    def is_untrained(self) -> bool:
        return self.results.get("best_step") == 0

    def check_has_model(self, needs_training: bool = False) -> None:
        """Also say so if the model does not have the weights that training ended with."""
        if self.record and not any(Path(self.folder).glob("*.safetensors")):
            last = next(reversed(list_checkpoints(self.folder)), None)
            way_out = f"Finish it, or name {last}." if last else "Name the folder of a run that has trained."
            raise ValueError(f"The run in {self.folder} has saved no model. {way_out}")
        if "worse_step" in (results := self.results):
            kept = f"the weights of step {results['best_step']:,}" if results["best_step"] else "its starting weights"
            worse = Path(self.folder, f"checkpoint-{results['worse_step']}")
            note = f"The run in {self.folder} kept {kept}, since training ended above its first validation loss."
            note += f" For the worse weights, name {worse}." if worse.exists() else ""
            if needs_training and self.is_untrained:
                raise ValueError(f"There is nothing to export. {note}")
            logger.warning(note)

    def began_with(self, model: str) -> bool:
        """Without fingerprints, nothing speaks against it."""
        own = source.fingerprint(model) if self.record and self.record.bases else None
        return not (own and self.record) or source.is_same_model(own, self.record.bases[0])


def chain_of(last: Run) -> list[Run]:
    """Oldest first. It reaches back as far as the runs' folders still hold the models that were trained on."""
    chain = [last]
    while (earlier := _run_before(chain[0])) and not any(Path(earlier.folder).samefile(run.folder) for run in chain):
        chain.insert(0, earlier)
    return chain


def _run_before(run: Run) -> Run | None:
    if not (run.start and run.base and Path(run.start).is_dir()):
        return None
    exported = Run(run.start, None).report.get("run")
    folders = run.start, str(Path(run.start, exported).resolve()) if exported else run.base, run.base
    earlier = next((found for found in map(Run.of, folders) if found.record), None)
    is_replaced = Path(run.base, "config.json").exists() and not run.began_with(run.base)
    return earlier if earlier and earlier.start and not is_replaced else None
