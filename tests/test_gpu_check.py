"""scripts/gpu_check.py, rehearsed on the CPU."""

import json

import pytest

from scripts import gpu_check, gpu_measurements


def results_in(path):
    return {row["step"]: row for row in map(json.loads, path.read_text(encoding="utf-8").splitlines())}


def test_each_result_is_written_at_once_and_a_failure_stops_nothing(tmp_path):
    output = tmp_path / "results.jsonl"
    count = f"import json; print(json.dumps({{'figures': {{'before': len(open({str(output)!r}).readlines())}}}}))"
    commands = {"crashes": ["-c", "raise SystemExit('no driver')"], "counts": ["-c", count]}
    assert gpu_check.run_steps(commands, output, 100, rehearse=True) == ["crashes"]
    crashes, counts = results_in(output).values()
    assert (crashes["status"], crashes["output"]) == ("failed", ["no driver"])
    assert (counts["status"], counts["before"]) == ("ok", 1)


def test_a_step_that_hangs_is_ended():
    assert gpu_check.run_step(["-c", "import time; time.sleep(600)"], 0.1, rehearse=True)["status"] == "out of time"


@pytest.mark.slow
@pytest.mark.parametrize("name", gpu_check.MEASUREMENTS[:-1])
def test_a_measurement_in_memory_learns_within_its_plan(name, tmp_path):
    figures = gpu_measurements.measure(name, gpu_measurements.REHEARSAL, tmp_path)
    assert "status" not in figures
    assert figures["peak_over_planned"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_offloaded_step_runs_as_a_process_and_keeps_to_its_cap(tmp_path):
    output = tmp_path / "results.jsonl"
    assert gpu_check.main(["--rehearse", "--steps", "offloaded", "--output", str(output)]) == 0
    result = results_in(output)["offloaded"]
    assert result["status"] == "ok"
    assert 0 < result["peak_bytes"] <= result["cap_bytes"]
