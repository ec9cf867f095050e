"""The other steps of scripts/gpu_check.py, at a toy size."""

import gc

import pytest
import torch

from scripts import gpu_check, gpu_measurements
from tests.gpu import needs_imitation

pytestmark = needs_imitation


def test_the_doctor_finds_that_flora_works(capsys):
    gpu_measurements.doctor(gpu_measurements.REHEARSAL)
    assert "Verdict: FLORA works on cuda:0." in capsys.readouterr().out


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", gpu_check.MEASUREMENTS)
def test_a_measurement_learns_within_its_plan(name, tmp_path):
    if "lora" in name:
        pytest.importorskip("peft")
    gc.collect()
    gc.collect()  # the first frees an earlier test's optimizer, and the second its model
    held = torch.cuda.memory_allocated()
    figures = gpu_measurements.measure(name, gpu_measurements.REHEARSAL, tmp_path)
    assert "status" not in figures
    assert figures["peak_bytes"] - held == pytest.approx(figures["planned_bytes"], rel=0.05)
