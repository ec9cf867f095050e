"""Ship a trained model as a LoRA adapter, a plain model, a GGUF file or for Ollama."""

import os
from collections.abc import Sequence
from pathlib import Path

from flora_hf.app.cli.parser import CommandParser
from flora_hf.app.export.options import TARGETS, ExportOptions
from flora_hf.messages import shell_line

USAGE = "flora-hf export RUN --to TARGET ..."
_DATA_FLAGS = (
    "The rows come from the run's record. For a model from your own script, or if the files have moved, pass "
    "--train_file and --validation_file. The other options of `flora-hf train` that read data work too."
)


def main(arguments: Sequence[str]) -> None:
    parser = CommandParser("flora-hf export", description=__doc__, epilog=_DATA_FLAGS, allow_abbrev=False)
    parser.add_argument("run", metavar="RUN", type=os.path.expanduser, help="the folder of a trained model")
    parser.add_argument("--to", required=True, choices=TARGETS)
    parser.add_argument("--output_dir", type=_path, help="an empty or new folder; by default RUN-TARGET")
    parser.add_argument("--base", type=os.path.expanduser, help="the model that training began with")
    parser.add_argument("--rank", type=int, help="of the adapter; by default the lowest that keeps 98%% of the gain")
    parser.add_argument("--fit_steps", type=int, help="of fitting the adapter to the trained model; 0 skips that")
    parser.add_argument(
        "--with_embeddings_and_norms", action="store_true", help="add those to the adapter; only PEFT then loads it"
    )
    parser.add_argument("--blend", type=float, default=1.0, help="scale the change by this, such as 0.7")
    parser.add_argument("--quantize", help="a type of llama-quantize, such as q8_0 or q4_k_m")
    parser.add_argument("--llama_cpp", type=_path, metavar="FOLDER", help="a clone of llama.cpp")
    parser.add_argument("--use_cpu", action="store_true", help="leave the GPU alone")
    parser.add_argument("--no_check", action="store_true", help="do not run the file in llama.cpp or Ollama")
    args, data_flags = parser.parse_known_args(arguments)
    run = Path(os.path.abspath(args.run) if Path(args.run).name in ("", "..") else args.run)
    args.output_dir = args.output_dir or run.with_name(f"{run.name}-{args.to}")
    options = ExportOptions(**vars(args), data_flags=data_flags)

    import transformers

    from flora_hf.app.export.card import adapter_notes, commands_for, summary_of
    from flora_hf.app.export.stages import run_export

    transformers.logging.disable_progress_bar()
    report = run_export(options)
    lines = summary_of(report) | {"Folder": str(options.output_dir)}
    width = max(19, *map(len, lines)) + 2
    print("\n" + "\n".join(f"{title:{width}}{text}" for title, text in lines.items()))
    for note in adapter_notes(report):
        print(f"\n{note}")
    commands = commands_for(report, options.output_dir) or [["flora-hf", "chat", str(options.output_dir)]]
    print("\nTo run it:\n\n" + "\n".join(map(shell_line, commands)))


def _path(text: str) -> Path:
    return Path(text).expanduser()
