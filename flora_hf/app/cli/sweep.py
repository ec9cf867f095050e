"""Run a grid of recipes, resumably, and record the results."""

from collections.abc import Sequence
from pathlib import Path

from flora_hf.app.cli.parser import CommandParser
from flora_hf.app.studies.grid import load_sweep, refuse_managed
from flora_hf.messages import suggest

USAGE = "flora-hf sweep SWEEP [--key value ...]"
_STAGES = ["trial", "final", "cost"]


def main(arguments: Sequence[str]) -> None:
    epilog = "Other flags, such as --train_file, go to every run. To resume, repeat the command."
    parser = CommandParser("flora-hf sweep", description=__doc__, epilog=epilog, allow_abbrev=False)
    parser.add_argument("sweep", metavar="SWEEP", type=Path, help="a YAML file; it comes first")
    parser.add_argument("--output_dir", type=Path, help="for the runs' models and logs (outputs/SWEEP)")
    parser.add_argument("--results", type=Path, help="the file of results (OUTPUT_DIR/SWEEP.jsonl)")
    parser.add_argument("--only", nargs="+", metavar="METHOD", help="run these methods alone, in this order")
    parser.add_argument("--stages", nargs="+", choices=_STAGES, default=_STAGES, help="run these stages alone")
    parser.add_argument("--retry", action="store_true", help="repeat the runs that failed")
    parser.add_argument("--trust_scripts", action="store_true", help="allow the scripts that methods name")
    args, flags = parser.parse_known_args(arguments)

    sweep = load_sweep(args.sweep)
    refuse_managed([flag.lstrip("-").partition("=")[0] for flag in flags if flag.startswith("--")], "The command line")
    named = {method.name: method for method in sweep.methods}
    for name in args.only or named:
        if name not in named:
            raise ValueError(f"--only {name!r} is not a method of {args.sweep}. {suggest(name, named)}")
        if named[name].script and not args.trust_scripts:
            raise ValueError(
                f"The method {name!r} runs the script {named[name].script}. "
                "Read it and pass --trust_scripts, or pick other methods with --only."
            )

    from flora_hf.app.studies.results import ResultFile
    from flora_hf.app.studies.runner import Runner

    root = args.output_dir or Path("outputs") / args.sweep.stem
    file = ResultFile(args.results or root / f"{args.sweep.stem}.jsonl", sweep)
    runner = Runner(sweep, args.sweep.parent, root, file, flags, args.retry)
    runner.check()
    runner.run([named[name] for name in args.only or named], args.stages)
    print(f"For tables and plots, run: flora-hf report {file.path}")
    if runner.failures:
        print(f"Failed: {'; '.join(job.title for job in runner.failures)}. To repeat these, add --retry.")
        raise SystemExit(1)
