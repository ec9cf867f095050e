"""Turn the results of sweeps into Markdown tables and plots."""

from collections.abc import Sequence
from pathlib import Path

from flora_hf.app.cli.parser import CommandParser
from flora_hf.app.files.markdown import plain

USAGE = "flora-hf report RESULTS [RESULTS ...]"


def main(arguments: Sequence[str]) -> None:
    parser = CommandParser("flora-hf report", description=__doc__)
    parser.add_argument("results", metavar="RESULTS", nargs="+", type=Path, help="files that `flora-hf sweep` wrote")
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="draw a PNG for each file here")
    parser.add_argument("--into", nargs="+", type=Path, metavar="PAGE", help="refresh the marked tables of these pages")
    args = parser.parse_args(arguments)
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
