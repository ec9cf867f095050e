"""Check FLORA on this machine, and print a report to paste."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from flora_hf.app.cli.parser import CommandParser
from flora_hf.messages import without_warnings_in_logs

USAGE = "flora-hf doctor [--device cuda:1]"


def main(arguments: Sequence[str]) -> None:
    parser = CommandParser("flora-hf doctor", description=__doc__)
    parser.add_argument("--device", help="such as cpu or cuda:1 (default: the first accelerator)")
    args = parser.parse_args(arguments)

    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or torch's profiler writes into the report
    from flora_hf.app.doctor import checks

    device = checks.find_device(args.device)
    print(*checks.describe_system(device), "", sep="\n", flush=True)
    found: dict[str, list[str]] = {"ok": [], "FAILED": [], "skipped": []}
    with _quiet():
        for check, status, detail in checks.findings(device):
            print(f"{status:9}{check:24}{detail}", flush=True)
            found[status].append(check)
    if found["FAILED"]:
        print(f"\nVerdict: FAILED on {device}: {', '.join(found['FAILED'])}. Please paste all this into a bug report.")
        raise SystemExit(1)
    unchecked = f" Not checked: {', '.join(found['skipped'])}." * bool(found["skipped"])
    no_gpu = " torch sees no GPU here, so none was checked." * (device.type == "cpu" and not args.device)
    print(f"\nVerdict: FLORA works on {device}.{unchecked}{no_gpu}")


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide warnings and progress bars about the checks' tiny models, which would clutter the report."""
    from transformers.utils import logging as progress

    had_bars = progress.is_progress_bar_enabled()
    progress.disable_progress_bar()
    try:
        with without_warnings_in_logs(), warnings.catch_warnings(action="ignore"):
            yield
    finally:
        if had_bars:
            progress.enable_progress_bar()
