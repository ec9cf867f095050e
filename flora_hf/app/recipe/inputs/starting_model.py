"""What a run starts from: an adapter is merged into its base, and the model's identity is recorded."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from accelerate import PartialState
from accelerate.utils import broadcast_object_list

from flora_hf.app.models import source
from flora_hf.app.models.configs import load_model_config
from flora_hf.app.recipe.folder.chain import Run
from flora_hf.app.recipe.folder.record import read_record
from flora_hf.app.recipe.folder.run_folder import RunFolder
from flora_hf.app.recipe.inputs.precision import choose_precision
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.app.weights.merging import merge_adapter
from flora_hf.app.weights.stored import StoredModel
from flora_hf.messages import logger


@contextmanager
def with_plain_model(recipe: Recipe, folder: RunFolder) -> Iterator[Recipe]:
    """The merged model lies in the run's folder until the run ends. `settings` go on naming the adapter."""
    adapter = recipe.run.model
    if not recipe.run.model_name_or_path or (base := source.base_of_adapter(adapter)) is None:
        yield recipe
        return
    if not base:
        raise ValueError(f"The adapter {adapter} does not name its base. Set base_model_name_or_path in its config.")
    if recipe.run.lora_rank:
        raise ValueError(f"{adapter} is an adapter, so a new one would have no base to load on. Drop --lora_rank.")
    is_main = PartialState().is_main_process
    scratch: Any
    with folder.offload_folder() if is_main else nullcontext() as scratch:
        if is_main:
            logger.info(f"{adapter} is an adapter, so it is merged into {base}, and all weights train.")
            dtype = choose_precision(recipe, load_model_config(base)).get("dtype", recipe.run.dtype)
            merged = merged_copy(adapter, base, scratch, dtype=None if dtype == "auto" else getattr(torch, dtype))
        (path,) = broadcast_object_list([is_main and merged])
        yield replace(recipe, run=replace(recipe.run, model_name_or_path=path))


def merged_copy(adapter: str, base: str, scratch: Path, kind: Any = None, dtype: torch.dtype | None = None) -> str:
    """Return a folder in `scratch` with the adapter merged into `base`, which the auto class `kind` loads."""
    stored, folder = StoredModel(base, scratch, kind), tempfile.mkdtemp(dir=scratch)
    check_base_of(adapter, base)
    merge_adapter(adapter, stored, Path(folder), dtype)
    return folder


def check_base_of(adapter: str, base: str) -> None:
    """Refuse a base whose weights are not those that the adapter was made for, as far as the adapter records them."""
    run = Run.of(adapter)
    made_for = run.record.bases[0] if run.record and run.record.bases else run.report.get("base_fingerprint")
    if made_for and not source.is_same_model(made_for, source.fingerprint(base)):
        raise ValueError(
            f"The base {base} has other weights than when the adapter {adapter} was made. Put that model back, or "
            "give its new place as base_model_name_or_path in the adapter's config."
        )


def bases_of(recipe: Recipe) -> list[Sequence[str]]:
    """The fingerprints for the run's record. Call it once the model is loaded, and so is on the disk."""
    if recipe.run.starts_at_random:
        return []
    named = recipe.settings["model_name_or_path"]
    own = source.fingerprint((source.base_of_adapter(named) if named != recipe.run.model else None) or named)
    earlier = read_record(Path(named))
    return [own, *(earlier.bases if earlier else ())] if own else []
