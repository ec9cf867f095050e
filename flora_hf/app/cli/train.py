"""Train, generate and score. CONFIG is a path or a shipped name."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from flora_hf.app.cli.parser import CommandParser
from flora_hf.app.files.configs import find_config, load_config, shipped_configs
from flora_hf.app.recipe.options import RunOptions
from flora_hf.app.tasks.registry import find_task
from flora_hf.config import FloraConfig
from flora_hf.messages import SCORE_TITLES, format_bytes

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
        from flora_hf.app.recipe.settings import Parser

        Parser().print_help()
        return
    if not arguments or arguments[0].startswith("-"):
        raise ValueError(f"Name a config first: {USAGE}. Shipped: {', '.join(shipped_configs())}.")
    config = find_config(arguments[0])

    from flora_hf.app.recipe.settings import merge_settings

    recipe = merge_settings(config, arguments[1:], "on the command line")

    from accelerate import PartialState

    from flora_hf.app.recipe.stages import run_recipe

    _quiet_libraries(recipe.args)
    results, folder = run_recipe(recipe), os.path.expanduser(recipe.args.output_dir)
    if PartialState().is_main_process:
        print(summarize(results, folder))
        if pipeline := find_task(recipe.run.task).pipeline if recipe.args.do_train else None:
            print(f"\nTo use it:\n\n{usage(folder, *pipeline)}")
    PartialState().destroy_process_group()


def usage(folder: str, pipeline: str, example: str) -> str:
    quoted = json.dumps(folder, ensure_ascii=False)
    return f'from transformers import pipeline\nmodel = pipeline("{pipeline}", {quoted})\nprint(model({example}))'


def summarize(results: Mapping[str, Any], folder: str) -> str:
    def change(before: str, after: str, digits: int) -> str:
        now = f"{results[after]:.{digits}f}"
        return f"{results[before]:.{digits}f} before, {now} after" if before in results else now

    lines = {}
    for prefix, split in (("eval", "validation"), ("test", "test")):
        for name, title in SCORE_TITLES.items():
            if f"{prefix}_{name}" in results:
                rows = f"{results[f'{split}_samples']:,} {split} rows"
                lines[title] = f"{change(f'before_{name}', f'{prefix}_{name}', 2)}  ({rows})"
    if "eval_loss" in results:
        is_of_test = "before_perplexity" in results and "before_test_loss" not in results
        lines["Validation loss"] = change("" if is_of_test else "before_loss", "eval_loss", 4)
    templates = {
        "BLEU signature": "{test_bleu_signature}",
        "Kept update": "{best_step} of {train_steps}",
        "Speed": "{train_tokens_per_second:,.0f} tokens per second",
        "Peak tensor memory": "{peak_tensor_mib:,.0f} MiB",
        "Peak device memory": "{peak_device_mib:,} MiB",
        "Peak process memory": "{peak_process_mib:,} MiB",
    }
    for title, template in templates.items():
        with suppress(KeyError):
            lines[title] = template.format(**results)
    if "flora_state_mib" in results:
        sizes = results["flora_state_mib"], results["trained_weights_mib"], 3 * results["trained_weights_mib"]
        ours, adafactor, adamw = (format_bytes(size * 2**20) for size in sizes)
        lines["Gradients and state"] = f"{ours}, against {adafactor} for Adafactor and {adamw} for AdamW"
    if results.get("flora_skipped_updates"):
        lines["Skipped updates"] = f"{results['flora_skipped_updates']}, for a NaN or an infinity"
    if (replies := Path(folder) / "replies.json").exists():
        lines["Replies"] = str(replies)
    lines["Model and results" if "train_steps" in results else "Results"] = folder
    return "\n" + "\n".join(f"{title:21}{text}" for title, text in lines.items())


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


def _help() -> str:
    return (
        f"usage: {USAGE}\n\nShipped configs:\n  {', '.join(shipped_configs())}\n\n{FLORA_OPTIONS}\n\n"
        f"The options of every run:\n{_listed(RunOptions)}\n\n"
        "`flora-hf train CONFIG --help` adds those of its task, such as --train_file.\n"
        "Every option of TrainingArguments works too, such as --output_dir, --learning_rate, --max_steps and\n"
        "--do_train false. --help-all lists them. An interrupted run resumes when you repeat its command."
    )
