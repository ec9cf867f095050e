"""Compare finished runs, or turn the results of sweeps into tables and plots."""

from collections.abc import Sequence
from pathlib import Path

from flora_hf.app.cli.parser import CommandParser
from flora_hf.app.files.markdown import plain

USAGE = "flora-hf report RUN... | RESULTS..."


def main(arguments: Sequence[str]) -> None:
    parser = CommandParser("flora-hf report", description=__doc__)
    named = "the folders of runs, or the files that `flora-hf sweep` wrote"
    parser.add_argument("results", metavar="PATH", nargs="+", type=lambda name: Path(name).expanduser(), help=named)
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="draw a PNG for each file here")
    parser.add_argument("--into", nargs="+", type=Path, metavar="PAGE", help="refresh the marked tables of these pages")
    args = parser.parse_args(arguments)
    if absent := [path for path in args.results if not path.exists()]:
        raise ValueError(f"{absent[0]} does not exist. Name {named}.")
    if folders := [path for path in args.results if path.is_dir()]:
        if files := [path for path in args.results if not path.is_dir()]:
            raise ValueError(f"{folders[0]} is a folder and {files[0]} is a file. Name only {named}.")
        if args.plots or args.into:
            raise ValueError(f"--plots and --into are for a sweep's result files, and {folders[0]} is a folder.")
        from flora_hf.app.recipe.report.runs import compare

        print(compare(folders))
        return
    if len({path.stem for path in args.results}) < len(args.results):
        raise ValueError("Two result files have the same name, so their tables and plots would too. Rename one.")

    from flora_hf.app.studies import pages, tables
    from flora_hf.app.studies.comparison import Comparison
    from flora_hf.app.studies.results import Results

    comparisons = {path.stem: Comparison(Results.read(path)) for path in args.results}
    sections = tables.sections(comparisons)
    if args.into:
        pages.refresh(args.into, sections)
    else:
        for name, section in sections.items():
            title = comparisons[name].results.title if name in comparisons else name.title()
            print(f"## {plain(title)}\n\n{section}\n")
    if args.plots:
        from flora_hf.app.studies.plots import draw

        args.plots.mkdir(parents=True, exist_ok=True)
        for name, comparison in comparisons.items():
            draw(comparison, args.plots / f"{name}.png")
