"""The `flora-hf` command. It runs a subcommand, and reports a user's mistake in one line without a traceback."""

import logging
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NoReturn

from flora_hf import __version__
from flora_hf.app.cli import chat, doctor, export, plan, preview, report, run, sweep, train
from flora_hf.app.cli.streams import surviving_closed_output
from flora_hf.messages import logger, suggest

COMMANDS = {
    "train": train,
    "preview": preview,
    "chat": chat,
    "export": export,
    "run": run,
    "plan": plan,
    "sweep": sweep,
    "report": report,
    "doctor": doctor,
}
TRACEBACK_VARIABLE = "FLORA_HF_TRACEBACK"
_HOW_TO_RESUME = {
    "train": "To resume, repeat the command, without --overwrite_output_dir.",
    "sweep": "To resume, repeat the command.",
}


def main(argv: Sequence[str] | None = None) -> None:
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"flora-hf {__version__}" if command == "--version" else _help())
        return
    if command not in COMMANDS:
        _fail(f"Unknown command {command!r}. {suggest(command, COMMANDS)}")
    if command == "run" and run.names_a_script(arguments):
        run.execute(arguments)  # the script's own errors keep their tracebacks
        return
    _log_to_stderr()
    with surviving_closed_output() if command == "train" else nullcontext():
        try:
            COMMANDS[command].main(arguments)
        except KeyboardInterrupt as stop:  # a run that saved before it stopped supplies a message and an exit status
            _fail(f"{str(stop) or 'Interrupted.'} {_HOW_TO_RESUME.get(command, '')}", getattr(stop, "status", 130))
        except (ValueError, OSError, ImportError) as error:
            if os.environ.get(TRACEBACK_VARIABLE):
                raise
            _fail(str(error))


def _help() -> str:
    commands = "\n".join(f"  {module.USAGE:42}{(module.__doc__ or '').strip()}" for module in COMMANDS.values())
    return (
        f"Full-rank fine-tuning in little more memory than the weights.\n\nCommands:\n{commands}\n\n"
        f"{train.listed_configs()}\n\n{train.FLORA_OPTIONS}\n\n"
        f"`flora-hf COMMAND --help` says more. {TRACEBACK_VARIABLE}=1 shows where an error came from."
    )


def _log_to_stderr() -> None:
    for stream in (sys.stdout, sys.stderr):  # a character that the encoding lacks must not crash the run
        if getattr(stream, "errors", None) == "strict" and hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if not logger.handlers:
        logger.addHandler(logging.StreamHandler())
        logger.setLevel(logging.INFO if os.environ.get("RANK", "0") == "0" else logging.ERROR)
        logger.propagate = False  # rouge-score gives the root logger a handler too


def _fail(message: str, status: int = 2) -> NoReturn:
    print(f"flora-hf: {' '.join(message.split())}", file=sys.stderr)
    raise SystemExit(status)
