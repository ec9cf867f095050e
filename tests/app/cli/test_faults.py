"""Runs that are killed, fill the disk or meet a hostile checkpoint, on one process and on two."""

import json
import os
import signal
import sys
from unittest import mock

import psutil
import pytest
import torch
from accelerate.commands import launch as accelerate_launch

from flora_hf.app.cli.main import main
from tests import launch
from tests.app.cli import killer
from tests.toy_recipe import arguments, final_weights, results, train

HARDWARE = launch.ROOT / "recipes" / "accelerate"


@pytest.mark.slow
def test_twenty_kills_at_random_moments_lose_nothing(gpt2_recipe, tmp_path):
    flags = ["--max_steps", 48, "--eval_steps", 1, "--save_total_limit", 1, "--optim_args", "rank=8,beta1=0.9,kappa=3"]
    flags += ["--max_eval_samples", 3, "--do_predict", "false"]
    output = tmp_path / "killed"
    with launch.forked(killer.kill_and_resume, 20, output, arguments(gpt2_recipe, output, *flags)) as process:
        assert launch.exit_status(process) == 0
    train(gpt2_recipe, tmp_path / "uninterrupted", *flags)
    assert final_weights(output) == final_weights(tmp_path / "uninterrupted")
    curves = [json.loads((run / "trainer_state.json").read_text()) for run in (output, tmp_path / "uninterrupted")]
    last = [[entry["eval_loss"] for entry in curve["log_history"] if "eval_loss" in entry][-1] for curve in curves]
    assert last[0] == last[1]  # the final weights are the best ones, and these are the last


@pytest.mark.mostly_slow
@pytest.mark.parametrize("flags", ["--max_steps 6", "--max_steps -1 --max_train_samples 10 --eval_strategy epoch"])
def test_a_kill_after_the_last_checkpoint_takes_no_further_step(flags, gpt2_recipe, tmp_path):
    first = train(gpt2_recipe, tmp_path, *flags.split())
    weights = final_weights(tmp_path)
    for name in ("all_results.json", "model.safetensors"):
        (tmp_path / name).unlink()
    assert train(gpt2_recipe, tmp_path, *flags.split())["train_steps"] == first["train_steps"]
    assert final_weights(tmp_path) == weights


@pytest.mark.slow
def test_a_full_disk_is_named_and_leaves_earlier_checkpoints_complete(gpt2_recipe, tmp_path, capsys):
    resource = pytest.importorskip("resource")
    train(gpt2_recipe, tmp_path / "uninterrupted")
    output, resume = tmp_path / "full", ["--resume_from_checkpoint", "true"]
    train(gpt2_recipe, output, "--max_steps", 2)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    most_bytes = len(final_weights(output)) // 2
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, limits[1]))  # writing more fails, as on a full disk
    try:
        with pytest.raises(SystemExit):
            main(arguments(gpt2_recipe, output, *resume))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"it resumes from {output / 'checkpoint-2'}" in capsys.readouterr().err
    assert not (output / "checkpoint-4").exists()
    train(gpt2_recipe, output, *resume)
    assert final_weights(output) == final_weights(tmp_path / "uninterrupted")


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_a_checkpoint_cannot_run_code(gpt2_recipe, tmp_path, capsys):
    train(gpt2_recipe, tmp_path, "--max_steps", 2)
    torch.save(RunsCode(tmp_path / "ran"), tmp_path / "checkpoint-2" / "optimizer.pt")
    with pytest.raises(SystemExit):
        main(arguments(gpt2_recipe, tmp_path, "--resume_from_checkpoint", "true"))
    assert "Could not read" in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()


# The processes on all machines, the machines, and the version of FSDP.
LAUNCHES = {
    "one-device": (1, 1, None),
    "several-gpus": (2, 1, None),
    "several-machines": (16, 2, None),
    "fsdp2": (2, 1, 2),
    "two-cpu-processes": (2, 1, None),
}


@pytest.mark.parametrize("path", sorted(HARDWARE.iterdir()), ids=lambda path: path.stem)
def test_accelerate_launches_what_the_configs_name_says(path, monkeypatch):
    monkeypatch.setattr(accelerate_launch, "simple_launcher", single := mock.Mock())
    monkeypatch.setattr(accelerate_launch, "multi_gpu_launcher", distributed := mock.Mock())
    args = accelerate_launch.launch_command_parser().parse_args(["--config_file", str(path), "--module", "flora_hf"])
    accelerate_launch.launch_command(args)
    (used,) = (single if path.stem == "one-device" else distributed).call_args.args
    assert (used.num_processes, used.num_machines, used.fsdp_version if used.use_fsdp else None) == LAUNCHES[path.stem]


def on_two_processes(config, output, *flags):
    launcher = ["--config_file", HARDWARE / "two-cpu-processes.yaml", "--main_process_port", launch.free_port()]
    program = ["--module", "flora_hf", *arguments(config, output, *flags)]
    return [sys.executable, "-m", "accelerate.commands.launch", *launcher, *program]


@pytest.mark.slow
def test_when_one_process_dies_the_other_stops_and_the_run_resumes(gpt2_recipe, tmp_path):
    flags = ["--max_steps", 40, "--eval_steps", 10]
    launch.run(on_two_processes(gpt2_recipe, tmp_path / "uninterrupted", *flags))

    output = tmp_path / "killed"
    with launch.forked(launch.run_module, on_two_processes(gpt2_recipe, output, *flags)) as launcher:
        launch.wait_until((output / "checkpoint-10" / "whole").exists, launcher)
        first, second = psutil.Process(launcher.pid).children()
        second.send_signal(signal.SIGKILL)
        assert launch.exit_status(launcher) != 0
        assert not first.is_running()
    assert not (output / "all_results.json").exists()
    launch.run(on_two_processes(gpt2_recipe, output, *flags))
    assert final_weights(output) == final_weights(tmp_path / "uninterrupted")

    # 13 rows make 5 batches: one process gets fewer.
    alone = train(gpt2_recipe, tmp_path / "alone", "--do_train", "false", "--model_name_or_path", output)
    assert alone["test_bleu"] == results(output)["test_bleu"] > 0
    generated = [
        (folder / "generated_predictions.txt").read_text().splitlines() for folder in (output, tmp_path / "alone")
    ]
    assert generated[0] == generated[1]
    assert len(generated[0]) == 13


@pytest.mark.slow
def test_recipe_under_fsdp2_matches_one_process_and_resumes(gpt2_recipe, tmp_path):
    flags = ["--config_overrides", "resid_pdrop=0.0", "--optim_args", "rank=8,beta1=0.9,kappa=5"]
    output = tmp_path / "sharded"

    def run():
        launch.run(launch.torchrun("-m", "tests.app.cli.forced_fsdp", *arguments(gpt2_recipe, output, *flags)))
        return final_weights(output)

    first = run()
    assert (output / "checkpoint-6" / "pytorch_model_fsdp.bin").exists()
    alone = train(gpt2_recipe, tmp_path / "alone", *flags, "--per_device_train_batch_size", 4)
    assert results(output)["test_bleu"] == alone["test_bleu"]
    (output / "all_results.json").unlink()
    (output / "checkpoint-6" / "whole").unlink()
    assert run() == first
