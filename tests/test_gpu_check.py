"""scripts/gpu_check.py, and through it the tests in tests/gpu on the imitated GPU."""

import json
import re

import pytest

from scripts import gpu_check
from tests.imitated_gpu import library


def results_in(path):
    return {row["step"]: row for row in map(json.loads, path.read_text(encoding="utf-8").splitlines())}


def test_each_result_is_written_at_once_and_a_failure_stops_nothing(tmp_path):
    output = tmp_path / "results.jsonl"
    count = f"import json; print(json.dumps({{'figures': {{'before': len(open({str(output)!r}).readlines())}}}}))"
    commands = {"crashes": ["-c", "raise SystemExit('no driver')"], "counts": ["-c", count]}
    assert gpu_check.run_steps(commands, output, 100) == ["crashes"]
    crashes, counts = results_in(output).values()
    assert (crashes["status"], crashes["output"]) == ("failed", ["no driver"])
    assert (counts["status"], counts["before"]) == ("ok", 1)


def test_a_step_that_hangs_is_ended():
    assert gpu_check.run_step(["-c", "import time; time.sleep(600)"], 0.1)["status"] == "out of time"


@pytest.mark.slow
def test_the_gpus_tests_pass_on_the_imitation(tmp_path, monkeypatch):
    """`gpu_check.py --rehearse` also runs the slow cases, which vary the family or the precision."""
    monkeypatch.setenv("PYTEST_ADDOPTS", "-m 'not slow'")
    try:
        library.build()
    except library.Unavailable as reason:
        pytest.skip(f"The imitated GPU cannot be built: {reason}")
    output = tmp_path / "results.jsonl"
    gpu_check.main(["--rehearse", "--steps", "tests", "--minutes", "15", "--output", str(output)])
    result = results_in(output)["tests"]
    assert result["status"] == "ok", "\n".join(result["output"])
    assert re.match(r"\d{2,} passed", result["output"][-1])
