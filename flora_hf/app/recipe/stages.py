"""One run of `flora-hf train`. It flows one way, and no stage changes what an earlier one gave it:

settings → examples → run plan → TrainingArguments → train → evaluate → save → upload
"""

from contextlib import nullcontext
from typing import Any

from transformers.integrations import INTEGRATION_TO_CALLBACK, get_available_reporting_integrations

from flora_hf.app.recipe.attempts import Attempts
from flora_hf.app.recipe.choices.length import choose_length
from flora_hf.app.recipe.choices.run_plan import make_run_plan
from flora_hf.app.recipe.folder import resuming, run_files, upload
from flora_hf.app.recipe.folder.record import RunRecord, read_record, recorded
from flora_hf.app.recipe.folder.run_folder import RunFolder
from flora_hf.app.recipe.inputs.examples import load_examples
from flora_hf.app.recipe.inputs.general import general_rows
from flora_hf.app.recipe.inputs.starting_model import with_plain_model
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.app.tasks import data
from flora_hf.app.tasks.registry import find_task
from flora_hf.compat.accelerate import start_processes
from flora_hf.compat.allocator import use_expandable_segments
from flora_hf.messages import suggest
from flora_hf.trainer.callback import announce_device
from flora_hf.trainer.checks import check_arguments
from flora_hf.trainer.packing import check_packing


def run_recipe(recipe: Recipe) -> dict[str, Any]:
    """Return the results, as written to all_results.json, and with --push_to_hub the address as `uploaded_to`."""
    use_expandable_segments()
    processes = start_processes(recipe.args)
    _check_arguments(recipe, processes)
    data.check_files(recipe.task)
    announce_device(processes.device, recipe.args)
    folder = RunFolder(recipe.args.output_dir, recipe.settings)
    writes = processes.is_local_main_process if recipe.args.save_on_each_node else processes.is_main_process
    with folder.claimed() if writes else nullcontext():
        checkpoint: Any = folder.starting_point(recipe.args.resume_from_checkpoint, recipe.run.overwrite_output_dir)
        if recipe.run.overwrite_output_dir:
            run_files.check_no_input_is_deleted(folder.path, recipe)
        if writes:
            run_files.check_nothing_is_replaced(folder.path, ())
        if earlier := read_record(checkpoint.parent) if checkpoint else None:
            recipe = recipe.with_settings(earlier.kept(recipe.settings))
            resuming.check_settings(earlier, recipe, checkpoint)
        uploads = recipe.settings.get("push_to_hub") and processes.is_main_process
        repository = upload.create_repository(recipe, folder.path) if uploads else None
        with with_plain_model(recipe, folder) as plain:
            results = _run_in(folder, plain, processes.num_processes, checkpoint, earlier)
        return results | (upload.upload_model(recipe, folder.path, repository) if repository else {})


def _run_in(
    folder: RunFolder, recipe: Recipe, processes: int, checkpoint: Any, earlier: RunRecord | None
) -> dict[str, Any]:
    examples = load_examples(recipe.with_settings(earlier.reading) if earlier else recipe)
    settings, length = recorded(recipe.settings), choose_length(recipe, examples, earlier, processes)
    recipe = recipe.with_settings(length)
    general = general_rows(recipe, examples.task, examples.splits.get("train"))
    if earlier:
        resuming.check_data(earlier, examples.digests, checkpoint)

    plan = make_run_plan(recipe, examples, earlier, length)
    record = RunRecord(settings, examples.digests, dict(plan.chosen), processes)
    record = record._replace(system_prompt=next(iter(examples.splits.values())).system_prompt)
    if earlier:
        resuming.check_batch_size(earlier, record, checkpoint)

    return Attempts(folder, recipe, examples, general, record, checkpoint, earlier).run(plan)


def _check_arguments(recipe: Recipe, processes: Any) -> None:
    """Refuse what cannot be trained before any data is read, and so before `TrainingArguments` is built."""
    args = recipe.args_on(processes)
    if recipe.trains_with_flora:
        check_arguments(args, recipe.flora.config)
    find_task(recipe.run.task).Objective.check(recipe.args, recipe.run)
    if recipe.run.micro_batch_tokens:
        check_packing(args, processes.distributed_type)
    if recipe.settings.get("push_to_hub"):
        upload.check_upload(recipe)
    _check_trackers(args.report_to)


def _check_trackers(report_to: str | list[str] | None) -> None:
    """The Trainer would only find a missing one once the model is loaded."""
    for name in {*([report_to] if isinstance(report_to, str) else report_to or ())} - {"none", "all"}:
        if name not in INTEGRATION_TO_CALLBACK:
            raise ValueError(f"--report_to {name} is unknown. {suggest(name, INTEGRATION_TO_CALLBACK)}")
        if name not in get_available_reporting_integrations():
            raise ValueError(f"--report_to {name} needs its package. Run `pip install {name}`, or drop the option.")
