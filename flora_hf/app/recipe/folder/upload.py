"""--push_to_hub. The Trainer's own upload would send the whole folder, with the rows that a run keeps there."""

import glob
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from huggingface_hub import HfApi
from transformers.trainer import TRAINING_ARGS_NAME

from flora_hf.app.models.source import WEIGHT_FILES
from flora_hf.app.recipe.folder.chain import Run
from flora_hf.app.recipe.folder.record import read_record
from flora_hf.app.recipe.folder.run_files import CARD_FILE, PLOT_FILE, may_write_card
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.messages import logger


def check_upload(recipe: Recipe) -> None:
    settings, run = recipe.settings, recipe.run
    conflicts = {
        "--do_train false, which saves no model": not recipe.args.do_train,
        "a --hub_strategy other than `end`, since only the final model is uploaded": (
            settings.get("hub_strategy", "end") != "end"
        ),
        "--lora_rank on a model in a local folder, which the adapter would name as its base": (
            run.lora_rank and not run.merges_lora and Path(run.model).exists()
        ),
    }
    if conflict := next((name for name, is_present in conflicts.items() if is_present), None):
        raise ValueError(f"--push_to_hub does not work with {conflict}. Drop one of the two.")


def create_repository(recipe: Recipe, folder: Path) -> str:
    """Return its name. Call this before training, so that a missing login costs no time."""
    settings = recipe.settings
    name, api = settings.get("hub_model_id") or folder.resolve().name, HfApi(token=settings.get("hub_token"))
    with _explained(f"--push_to_hub cannot create {name}", "Log in with `hf auth login`, or check --hub_model_id."):
        name = api.create_repo(name, private=settings.get("hub_private_repo"), exist_ok=True).repo_id
        if branch := settings.get("hub_revision"):
            api.create_branch(name, branch=branch, exist_ok=True)
    return name


def upload_model(recipe: Recipe, folder: Path, repository: str) -> dict[str, str]:
    """Upload the model and the run's card, and return `uploaded_to`. The Trainer's arguments hold local paths."""
    if Run.of(str(folder)).is_untrained:  # it would replace a trained model there
        logger.warning(f"Nothing is uploaded to {repository}, since the run has kept its starting weights.")
        return {}
    record, api = read_record(folder), HfApi(token=recipe.settings.get("hub_token"))
    public = {*(record.files if record else ()), *[CARD_FILE, PLOT_FILE] * may_write_card(folder)} - {
        TRAINING_ARGS_NAME
    }
    private = {file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()} - public
    retry = f"The model is safe in {folder}. To try again, repeat the command with --resume_from_checkpoint true."
    with _explained(f"The upload to {repository} failed", retry):
        api.upload_folder(
            repo_id=repository,
            folder_path=folder,
            revision=recipe.settings.get("hub_revision"),
            commit_message="Upload the trained model",
            allow_patterns=sorted(map(glob.escape, public)),
            ignore_patterns=sorted(map(glob.escape, private)),
            delete_patterns=list(WEIGHT_FILES),  # an earlier model's would load in place of this one's shards
        )
    return {"uploaded_to": f"{api.endpoint}/{repository}"}


@contextmanager
def _explained(failure: str, advice: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the hub's client has errors of many kinds
        raise ValueError(f"{failure} ({type(error).__name__}: {str(error).strip()}). {advice}") from error
