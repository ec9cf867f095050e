"""Train, generate and score. CONFIG is a path or a shipped name."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from flora_hf.app.cli.parser import CommandParser
from flora_hf.app.files.configs import find_config, load_config, shipped_configs
from flora_hf.app.recipe.report import summary
from flora_hf.app.recipe.settings.options import RunOptions
from flora_hf.app.tasks.options import DOCSTRINGS
from flora_hf.app.tasks.registry import find_task
from flora_hf.config import FloraConfig

_NAMING_A_MODEL = "model_name_or_path", "model_type"
USAGE = "flora-hf train CONFIG [--key value ...]"
FLORA_OPTIONS = "FLORA's options, as in --optim_args rank=64,embeddings=true:\n  " + ", ".join(
    field.name if field.default is None else f"{field.name}={str(field.default).lower()}"
    for field in fields(FloraConfig)
)


def main(arguments: Sequence[str]) -> None:
    if "-h" in arguments or "--help" in arguments:
        print(_help() if arguments[0].startswith("-") else _task_help(find_config(arguments[0]), arguments[1:]))
        return
    if "--help-all" in arguments:
        from flora_hf.app.recipe.settings.reading import Parser

        Parser().print_help()
        return
    if not arguments or arguments[0].startswith("-"):
        raise ValueError(f"Name a config first: {USAGE}. Shipped: {', '.join(shipped_configs())}.")
    config = find_config(arguments[0])

    from flora_hf.app.recipe.settings.reading import merge_settings

    recipe = merge_settings(config, arguments[1:], "on the command line")

    from accelerate import PartialState

    from flora_hf.app.recipe.folder.record import read_record
    from flora_hf.app.recipe.stages import run_recipe

    _quiet_libraries(recipe.args)
    results, folder = run_recipe(recipe), os.path.expanduser(recipe.args.output_dir)
    if PartialState().is_main_process:
        task, record = find_task(recipe.run.task), read_record(Path(folder))
        print(summarize(results, folder, task.Objective, recipe.args_with(record.chosen if record else {})))
        if pipeline := task.pipeline if recipe.args.do_train and results.get("best_step") != 0 else None:
            if pipeline[0] == "text-generation":
                print("\nTo ship the model as an adapter, a GGUF file or for Ollama, see `flora-hf export --help`.")
            system_prompt = record.system_prompt if record else None
            code = summary.usage(
                folder, *pipeline, system_prompt=system_prompt, has_images=bool(record and record.has_images)
            )
            print(f"\nTo use it:\n\n{code}")
    PartialState().destroy_process_group()


def summarize(results: Mapping[str, Any], folder: str, objective: Any, args: Any) -> str:
    from flora_hf.app.recipe.choices.learning_rate import with_lower_rate
    from flora_hf.app.recipe.folder.run_files import REPLIES_FILE
    from flora_hf.app.recipe.report.replies import shown_replies

    lines = summary.score_lines(results, objective) | summary.cost_lines(results)
    if (replies := Path(folder) / REPLIES_FILE).exists():
        lines["Replies"] = str(replies)
    lines["Model and results" if "train_steps" in results else "Results"] = folder
    if (worse := Path(folder, f"checkpoint-{results.get('worse_step')}")).exists():
        lines["Worse weights"] = str(worse)
    if "uploaded_to" in results:
        lines["On the Hub"] = results["uploaded_to"]
    table = "\n".join(f"{title:21}{text}" for title, text in lines.items())
    sentences = [*summary.verdict(results, objective), *summary.advice(results, objective, with_lower_rate(args, 5))]
    shown = [] if results.get("best_step") == 0 else shown_replies(replies)
    return "\n" + "\n\n".join(filter(None, [*shown, table, " ".join(sentences)]))


def _quiet_libraries(args: Any) -> None:
    import datasets
    import transformers

    transformers.logging.disable_progress_bar()
    if args.disable_tqdm or os.environ.get("RANK", "0") != "0":
        datasets.disable_progress_bars()


def _listed(options: Any) -> str:
    return "\n".join(f"  --{field.name:23}{field.metadata['help']}" for field in fields(options))


def _task_help(config: Path, flags: Sequence[str]) -> str:
    parser = CommandParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--task", default=load_config(config).get("task") or RunOptions.task)
    task = parser.parse_known_args(flags)[0].task
    return f"{_help()}\n\nThe options of the task {task}:\n{_listed(find_task(task).Options)}"


def listed_configs() -> str:
    """A config that names no model of its own is for the user's."""
    configs = {name: load_config(path) for name, path in shipped_configs().items()}
    own = [name for name, settings in configs.items() if settings.keys().isdisjoint(_NAMING_A_MODEL)]
    trials = [name for name, settings in configs.items() if settings.get("dataset_name") == DOCSTRINGS]
    groups = {
        "Configs for your own model and data": own,
        "Configs that need no data, for a quick trial": trials,
        "The paper's experiments": [name for name in configs if name not in own + trials],
    }
    return "\n".join(f"{title}:\n  {', '.join(names)}" for title, names in groups.items())


def _help() -> str:
    return (
        f"usage: {USAGE}\n\n{listed_configs()}\n\n{FLORA_OPTIONS}\n\n"
        f"The options of every run:\n{_listed(RunOptions)}\n\n"
        "`flora-hf train CONFIG --help` adds those of its task, such as --train_file.\n"
        "Every option of TrainingArguments works too, such as --output_dir, --learning_rate, --max_steps and\n"
        "--do_train false. --help-all lists them. An interrupted run resumes when you repeat its command."
    )
