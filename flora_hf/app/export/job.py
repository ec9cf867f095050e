"""What an export is made from: the trained model, the models before it, and the rows of the runs between them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from flora_hf.app.export.change import Change
from flora_hf.app.export.options import ExportOptions
from flora_hf.app.export.rows import Rows, data_recipe
from flora_hf.app.models import source
from flora_hf.app.models.configs import load_model_config
from flora_hf.app.recipe.folder.chain import Run, chain_of
from flora_hf.app.recipe.inputs.starting_model import merged_copy
from flora_hf.app.tasks import data
from flora_hf.app.weights.stored import StoredModel, Values
from flora_hf.messages import logger


class RunRows(NamedTuple):
    name: str
    rows: Rows
    start: Values | None  # the weights that the run began with, if they can be loaded

    @property
    def is_measured(self) -> bool:
        return bool(self.start and self.rows.held_out)

    @property
    def is_measured_by_a_server(self) -> bool:
        """It scores tokens by their ids, which cannot stand for an image."""
        return self.is_measured and not self.rows.has_images


class ExportJob:
    """Loads what the options need. What only the measurement needs may be missing, with a warning.

    Attributes:
        chain: The runs since the base, oldest first.
        base: The name of the model that the first of them began with, if it is known.
        change: From that model. None if it cannot be loaded, and the export can do without it.
        values: The weights to export.
        runs: Those of the chain whose rows can be read.
    """

    def __init__(self, options: ExportOptions, last: Run, scratch: Path) -> None:
        self.options, self.scratch, self.chain = options, scratch, _since(options.base, chain_of(last))
        self.base = options.base or self.chain[0].base
        self.name = re.sub(r"[^a-z0-9]+", "-", last.name.lower()).strip("-")[:60] or "model"  # as Ollama allows it
        self.trained = _stored(options.run, scratch, options.base if len(self.chain) == 1 else None)
        self.change = self._change(self.base, self.chain, options.to == "lora" or bool(options.base))
        blended = self.chain[0 if options.base else -1] if options.blend < 1 else None
        starts = {run.folder: self._start(run, is_needed=run is blended) for run in self.chain}
        self.values: Values = self.trained.read
        if blended and (start := starts[blended.folder]):
            self.change = self.change or start
            self.change.blend, self.change.blend_start, self.values = options.blend, start.before, self.change.blended
        found = ((run.name, self._rows(run), starts[run.folder]) for run in self.chain)
        self.runs = [RunRows(name, rows, start.before if start else None) for name, rows, start in found if rows]
        first = self.chain[0]
        if options.to == "lora" and self.base and (first.start != first.base or not first.began_with(self.base)):
            logger.warning(
                f"The rows of the training before {first.name} are not known, so the adapter may lose what was "
                "learned there. --to model keeps it."
            )

    @property
    def system_prompt(self) -> str | None:
        """That of the last run. A record of format 1 lacks it, and so does a script's model, but their rows have it."""
        return self.chain[-1].system_prompt or (self.runs[-1].rows.system_prompt if self.runs else None)

    @property
    def has_images(self) -> bool:
        """Whether any run of the chain trained on images."""
        return any(run.record and run.record.has_images for run in self.chain) or any(
            run.rows.has_images for run in self.runs
        )

    def _start(self, run: Run, is_needed: bool) -> Change | None:
        """The change since the run began. A run that began with an adapter began with the merged model."""
        is_first = run is self.chain[0]
        if run.start != run.base:
            return self._change(run.start, (), is_needed, self.base if is_first else None)
        if is_first and (self.change or not is_needed):
            return self.change
        return self._change(run.start, [run], is_needed)

    def _change(self, name: str | None, runs: Sequence[Run], is_needed: bool, base: str | None = None) -> Change | None:
        """The change since `name`, which one of `runs` must have begun with. `base` is as in `_stored`."""
        try:
            if not name:
                raise ValueError(f"{self.options.run} has no record of a base.")
            load_model_config(name)
            fingerprints = [known for run in runs if run.record for known in run.record.bases]
            return Change(self.trained, _stored(name, self.scratch, base, self.trained.kind), fingerprints)
        except ValueError as error:
            if is_needed:
                raise ValueError(f"{error} Name the model that training began with, as --base NAME.") from None
            logger.warning(f"{error} So the gain is not measured. --base names the model that training began with.")
            return None

    def _rows(self, run: Run) -> Rows | None:
        """An adapter cannot do without the last run's training rows. The other targets only lose their measurement."""
        options, is_last = self.options, run is self.chain[-1]
        flags, is_needed = options.data_flags if is_last else (), is_last and options.to == "lora"
        recipe = data_recipe(self.trained.name, run.record, flags, options.use_cpu)
        if is_needed and not recipe.task.has_split("train"):
            raise ValueError(
                "An adapter is made from what the model does on its training rows. Name them with --train_file, and "
                "held-out rows with --validation_file. For plain text, add --task language-modeling."
            )
        if not (recipe.task.has_split("train") or recipe.task.has_split("validation")):
            return None
        try:
            data.check_files(recipe.task)
            rows = Rows(recipe, self.trained, with_training=options.to != "model")
        except ValueError as error:
            if is_needed or flags:
                raise ValueError(f"{error} Export from where the run began, or give that flag the new place.") from None
            effect = ", and the adapter may lose what it learned" if options.to == "lora" else ""
            logger.warning(f"{error} So the gain is not measured for {run.name}{effect}.")
            return None
        if run.record and not flags:
            rows.warn_if_changed(run.record)
        return rows


def _stored(name: str, scratch: Path, base: str | None = None, kind: Any = None) -> StoredModel:
    """An adapter is merged into `base`, or else into its own."""
    if (own_base := source.base_of_adapter(name)) is not None:
        name = merged_copy(name, base or own_base, scratch, kind)
    return StoredModel(name, scratch, kind)


def _since(base: str | None, chain: list[Run]) -> list[Run]:
    """The runs from the one that began with `base`, or all of them."""
    if not base:
        return chain
    load_model_config(base)
    if (own := source.base_of_adapter(base)) is not None:
        raise ValueError(f"--base {base} is an adapter. Name the model that it is for, {own}, or drop --base.")
    return chain[next((at for at, run in enumerate(chain) if run.began_with(base)), 0) :]
