"""`flora-hf doctor` passes a working set-up, and notices each fault that a test injects."""

import pytest
import torch

from flora_hf.app.cli.main import main
from flora_hf.app.doctor import checks, costs
from flora_hf.app.doctor.finding import Finding, run_check
from flora_hf.app.doctor.offloading import check_offloading
from flora_hf.app.doctor.precision import PRECISIONS, Case, check_precision
from flora_hf.compat.cuda_autocast import imitating_cuda_autocast
from flora_hf.optim import change
from flora_hf.optim.sketch import Sketch
from flora_hf.placement.offload.link import Link

CPU = torch.device("cpu")


@pytest.mark.slow
def test_the_report_of_a_working_machine(capsys, monkeypatch):
    monkeypatch.setitem(costs.SIZES, "cpu", costs.Size(128, 2, 512, 32, 8))
    with imitating_cuda_autocast():
        main(["doctor", "--device", "cpu"])
    lines = capsys.readouterr().out.splitlines()
    assert f"torch {torch.__version__}" in lines[0]
    assert [line.split()[0] for line in lines[4:-2]] == ["ok"] * 9
    assert lines[-1] == "Verdict: FLORA works on cpu."


def test_a_lost_micro_batch_fails(monkeypatch):
    add = Sketch.add_product
    monkeypatch.setattr(Sketch, "add_product", lambda self, *factors: (self.open().zero_(), add(self, *factors)))
    for name in ("fp32", "bf16 autocast"):
        assert not check_precision([Case(lean=False)], CPU, PRECISIONS[name])[0]


def test_an_update_that_never_reaches_bf16_weights_fails(monkeypatch):
    monkeypatch.setattr(change, "round_into_", lambda *args: None)
    assert not check_precision([Case(lean=False)], CPU, PRECISIONS["bf16 weights"])[0]


@pytest.mark.slow
def test_a_lost_write_to_the_offloaded_weights_fails(monkeypatch):
    monkeypatch.setattr(Link, "write_job", lambda *args: lambda: None)
    assert not check_offloading(CPU)[0]


def test_a_crash_is_a_finding_and_a_failure_is_the_exit_status(capsys, monkeypatch):
    crash = run_check("memory", lambda: 1 / 0)
    monkeypatch.setattr(checks, "findings", lambda device: [crash, Finding("speed", "ok", "")])
    with pytest.raises(SystemExit, match="1"):
        main(["doctor", "--device", "cpu"])
    out = capsys.readouterr().out
    assert "ZeroDivisionError in tests.app.doctor.test_doctor" in out
    assert "Verdict: FAILED on cpu: memory." in out


def test_an_unknown_device_is_one_line(capsys):
    with pytest.raises(SystemExit):
        main(["doctor", "--device", "cuda:99"])
    assert "Choose from: cpu" in capsys.readouterr().err
