import json
import os
import shutil
import signal
from functools import partial
from unittest import mock

import pytest
from filelock import FileLock

from flora_hf.app.cli.main import main
from flora_hf.app.recipe.settings.reading import as_flags
from flora_hf.app.studies import job
from flora_hf.app.studies.grid import load_sweep
from flora_hf.app.studies.results import Results
from tests import launch
from tests.toy_recipe import train

LEARNING_RATES = {"learning_rate": ["1e-6", "1e-2", "1e30"]}
LONG = {"max_steps": 30, "eval_steps": 10}


def write_sweep(folder, config, methods, **more):
    (path := folder / "study.json").write_text(json.dumps({"config": str(config), "methods": methods, **more}))
    return ["sweep", str(path), "--output_dir", str(folder / "out")]


def records(folder):
    return Results.read(folder / "out" / "study.jsonl").records


@pytest.mark.slow
def test_the_best_trial_alone_is_tested_and_equals_a_plain_run(t5_recipe, tmp_path, launched, capsys):
    methods = {"Untrained": {"settings": {"do_train": False}, "grid": {}}, "Flora": {"seeds": [0, 1]}}
    command = write_sweep(tmp_path, t5_recipe, methods, grid=LEARNING_RATES, cost={"max_steps": 3}, reference="Flora")
    main(command)
    _, slow, best, wild, first, second, cost = records(tmp_path)
    assert [run.status for run in (slow, best, wild)] == ["finished", "finished", "diverged"]
    assert not any("test_rouge1" in run.results for run in (slow, best, wild, cost))
    for run in (first, second):
        plain = train(t5_recipe, tmp_path / f"plain{run.seed}", "--learning_rate", 1e-2, "--seed", run.seed)
        assert all(run.results[name] == plain[name] for name in ("train_loss", "eval_loss", "test_rouge1"))
        assert len(run.by_row["rouge1"]) == 13
    assert first.results["train_runtime"] == best.results["train_runtime"]  # it was not trained twice
    assert cost.results["peak_tensor_mib"] > 0
    assert str(t5_recipe.parent / "train") not in (tmp_path / "out" / "study.jsonl").read_text()
    assert len(list((tmp_path / "out").rglob("model.safetensors"))) == 2

    launched.clear()
    main(command)
    assert launched == []
    capsys.readouterr()
    main(["report", str(tmp_path / "out" / "study.jsonl"), "--plots", str(tmp_path)])
    assert (
        f"| Flora | 1e-2 | 2 | {(first.results['eval_loss'] + second.results['eval_loss']) / 2:.3f} ±"
        in capsys.readouterr().out
    )
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_failure_is_recorded_stops_nothing_and_is_repeated_on_request(gpt2_recipe, tmp_path, launched):
    methods = {"Later": {"settings": {"model_name_or_path": str(tmp_path / "later")}}, "Sound": None}
    command = write_sweep(tmp_path, gpt2_recipe, methods)
    for _ in range(2):
        with pytest.raises(SystemExit, match="1"):
            main(command)
    assert len(launched) == 2
    assert [(run.status, run.error) for run in records(tmp_path)] == [
        ("failed", "flora-hf: refused"),
        ("finished", None),
    ]
    shutil.copytree(gpt2_recipe.with_name("model"), tmp_path / "later")
    main([*command, "--retry"])
    assert [run.status for run in records(tmp_path)] == ["finished"] * 2


@pytest.mark.slow
def test_results_follow_the_data_to_another_folder_and_refuse_other_settings(t5_recipe, tmp_path, launched, refused):
    main(write_sweep(tmp_path, t5_recipe, {"Flora": None}, grid={"learning_rate": ["1e-6", "1e-5"]}))
    shutil.rmtree(next((tmp_path / "out").glob("flora-*/")))
    moved = shutil.copy(t5_recipe.with_name("train.jsonl"), tmp_path / "moved.jsonl")
    command = write_sweep(tmp_path, t5_recipe, {"Flora": None}, grid={"learning_rate": ["1e-6", "1e-5", "1e-2"]})
    main([*command, "--train_file", str(moved)])
    assert [(run.stage, run.point["learning_rate"]) for run in records(tmp_path)[3:]] == [
        ("trial", "1e-2"),
        ("final", "1e-2"),
    ]

    assert "max_steps=6, not 7" in refused([*command, "--max_steps", "7"])
    moved.write_text(moved.read_text()[: moved.read_text().index("\n")])
    assert "train_file=sha256:" in refused([*command, "--train_file", str(moved)])


def test_a_method_that_another_process_runs_is_left_to_it(gpt2_recipe, tmp_path, launched):
    command = write_sweep(tmp_path, gpt2_recipe, {"A": None, "B": None})
    taken = load_sweep(tmp_path / "study.json").methods[0]
    with FileLock(f"{job.method_folder(tmp_path / 'out', taken)}.lock"):
        main(command)
    assert [run.method for run in records(tmp_path)] == ["B"]


def sweep_to_kill(command, run_survives):
    """The run is a forked child, which outlives a kill of this process, or else ends with it, as in a power cut."""

    def run(command, **_):
        try:
            if not run_survives:
                launch.run_module(command)
            elif child := os.fork():
                os.waitpid(child, 0)
            else:
                os.closerange(3, 1024)  # as `subprocess` does, or the run would hold the sweep's lock
                launch.run_module(command)
        finally:
            os._exit(0)

    job.subprocess.run = run
    main(command)


@pytest.mark.slow
@pytest.mark.parametrize("run_survives", [False, True])
def test_a_killed_sweep_resumes_to_the_same_result(run_survives, gpt2_recipe, tmp_path, launched, capsys):
    command = write_sweep(tmp_path, gpt2_recipe, {"Flora": None}, settings=LONG)
    with launch.forked(sweep_to_kill, command, run_survives) as sweep:
        launch.wait_until(lambda: list(tmp_path.glob("out/*/*/checkpoint-*/whole")), sweep)
        sweep.kill()
        assert launch.exit_status(sweep) == -signal.SIGKILL
        assert records(tmp_path) == []
        with mock.patch.object(job, "FileLock", partial(FileLock, timeout=launch.TIME_LIMIT)):
            main(command)  # which waits for a run that survived
    assert len(launched) == (0 if run_survives else 1)
    assert ("Resuming" in capsys.readouterr().err) != run_survives
    (run,) = records(tmp_path)
    plain = train(gpt2_recipe, tmp_path / "plain", *as_flags(LONG), "--seed", 0)
    assert run.results["eval_loss"] == plain["eval_loss"]


def test_a_script_runs_only_when_trusted(gpt2_recipe, tmp_path, refused):
    (tmp_path / "peer.py").write_text("import os; os.kill(os.getpid(), 9)")
    command = write_sweep(tmp_path, gpt2_recipe, {"Peer": {"script": "peer.py"}})
    assert "--trust_scripts" in refused(command)
    with pytest.raises(SystemExit, match="1"):
        main([*command, "--trust_scripts"])
    assert ("Exit status 9" if os.name == "nt" else "signal 9") in records(tmp_path)[0].error


@pytest.mark.parametrize(
    ("method", "more", "message"),
    [
        ({"setings": {}}, {}, "Did you mean 'settings'?"),
        ({"settings": {"lerning_rate": 1}}, {}, "Method 'B': Unknown option 'lerning_rate'"),
        ({"grid": {"learning_rate": [1, "fast"]}}, {}, "invalid float value: 'fast'"),
        ({"grid": {"optim_args": ["rank=4", "rnak=8"]}}, {}, "Did you mean 'rank'?"),
        ({"grid": {"learning_rate": []}}, {}, "must be a list of plain values"),
        ({"grid": {"seed": [1, 2]}}, {}, "List them under `seeds`"),
        ({"grid": LEARNING_RATES, "settings": {"do_eval": False}}, {}, "needs validation data"),
        ({"seeds": [-1]}, {}, "seeds must be integers"),
        ({"cost": {"max_steps": "few"}}, {}, "invalid int value: 'few'"),
        ({"settings": {"test_file": "gone.csv"}}, {}, "gone.csv does not exist"),
        (["a"], {}, "must hold `name: value` pairs"),
        ({}, {"reference": "C"}, "the reference 'C' is not a method"),
    ],
)
def test_a_mistake_in_the_last_method_stops_the_sweep_before_the_first(
    method, more, message, gpt2_recipe, tmp_path, refused
):
    assert message in refused(write_sweep(tmp_path, gpt2_recipe, {"A": None, "B": method}, **more))
    assert not (tmp_path / "out").exists()


def test_another_file_is_never_overwritten_with_results(gpt2_recipe, tmp_path, refused):
    (mine := tmp_path / "mine.jsonl").write_text('{"text": "mine"}\n')
    assert "is not a result file" in refused([*write_sweep(tmp_path, gpt2_recipe, {"A": None}), "--results", str(mine)])
    assert mine.read_text() == '{"text": "mine"}\n'
