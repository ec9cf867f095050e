import json
import os
import resource
import signal
import subprocess
import sys
import time

import psutil
import pytest
import torch
from accelerate.commands.config.config_args import load_config_from_file

from flora_hf.app.cli.main import main
from tests import launch
from tests.toy_recipe import arguments, final_weights, results, train


def test_twenty_kills_at_random_moments_lose_nothing(gpt2_recipe, tmp_path):
    flags = [
        "--max_steps",
        "80",
        "--eval_steps",
        "1",
        "--save_total_limit",
        "1",
        "--optim_args",
        "rank=8,beta1=0.9,kappa=3",
    ]
    output = tmp_path / "killed"
    command = [sys.executable, "-m", "tests.app.cli.killer", "20", output, *arguments(gpt2_recipe, output, *flags)]
    done = subprocess.run(command, env=launch.ENVIRONMENT, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr[-3000:]
    report = json.loads(done.stdout.splitlines()[-1])
    print(report)
    assert (report["killed"], report["status"]) == (20, 0)
    assert report["while_saving"] > 0
    train(gpt2_recipe, tmp_path / "calm", *flags)
    assert final_weights(output) == final_weights(tmp_path / "calm")
    assert final_weights(output / "checkpoint-80") == final_weights(tmp_path / "calm" / "checkpoint-80")


@pytest.mark.parametrize("flags", ["--max_steps 6", "--max_steps -1 --max_train_samples 10 --eval_strategy epoch"])
def test_a_kill_after_the_last_checkpoint_takes_no_further_step(flags, t5_recipe, tmp_path):
    first = train(t5_recipe, tmp_path, *flags.split())
    weights = final_weights(tmp_path)
    for name in ("all_results.json", "model.safetensors"):
        (tmp_path / name).unlink()
    assert train(t5_recipe, tmp_path, *flags.split())["train_steps"] == first["train_steps"]
    assert final_weights(tmp_path) == weights


def test_a_full_disk_is_named_and_leaves_earlier_checkpoints_whole(t5_recipe, tmp_path, capsys):
    train(t5_recipe, tmp_path / "calm")
    output, resume = tmp_path / "full", ["--resume_from_checkpoint", "true"]
    train(t5_recipe, output, "--max_steps", 2)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, limits[1]))  # writing more fails, as on a full disk
    try:
        with pytest.raises(SystemExit):
            main(arguments(t5_recipe, output, *resume))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"it resumes from {output / 'checkpoint-2'}" in capsys.readouterr().err
    assert not (output / "checkpoint-4").exists()
    train(t5_recipe, output, *resume)
    assert final_weights(output) == final_weights(tmp_path / "calm")


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_a_checkpoint_cannot_run_code(t5_recipe, tmp_path, capsys):
    train(t5_recipe, tmp_path, "--max_steps", 2)
    torch.save(RunsCode(tmp_path / "ran"), tmp_path / "checkpoint-2" / "optimizer.pt")
    with pytest.raises(SystemExit):
        main(arguments(t5_recipe, tmp_path, "--resume_from_checkpoint", "true"))
    assert "Could not read" in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("path", sorted((launch.ROOT / "recipes" / "accelerate").iterdir()), ids=lambda path: path.stem)
def test_accelerate_reads_the_config(path):
    assert load_config_from_file(str(path)).num_processes >= 1


def two_processes(config, output, *flags):
    hardware = launch.ROOT / "recipes" / "accelerate" / "two-cpu-processes.yaml"
    launcher = [
        "-m",
        "accelerate.commands.launch",
        "--config_file",
        hardware,
        "--main_process_port",
        launch.free_port(),
    ]
    command = [sys.executable, *launcher, "--module", "flora_hf", *arguments(config, output, *flags)]
    return subprocess.Popen(command, env=launch.ENVIRONMENT)


def test_when_one_process_dies_the_other_stops_and_the_run_resumes(gpt2_recipe, tmp_path):
    flags = ["--max_steps", 60, "--eval_steps", 10]
    assert two_processes(gpt2_recipe, tmp_path / "calm", *flags).wait(300) == 0

    output = tmp_path / "killed"
    launcher = two_processes(gpt2_recipe, output, *flags)
    while not (output / "checkpoint-10" / "whole").exists():
        assert launcher.poll() is None
        time.sleep(0.005)
    workers = [child for child in psutil.Process(launcher.pid).children() if "flora_hf" in child.cmdline()]
    workers[-1].send_signal(signal.SIGKILL)
    assert launcher.wait(120) != 0
    assert len(workers) == 2
    assert not any(worker.is_running() for worker in workers)
    assert two_processes(gpt2_recipe, output, *flags).wait(300) == 0
    assert final_weights(output) == final_weights(tmp_path / "calm")

    # 13 rows make 5 batches: one process gets fewer.
    alone = train(gpt2_recipe, tmp_path / "alone", "--do_train", "false", "--model_name_or_path", output)
    assert alone["test_bleu"] == results(output)["test_bleu"] > 0
    generated = [
        (folder / "generated_predictions.txt").read_text().splitlines() for folder in (output, tmp_path / "alone")
    ]
    assert generated[0] == generated[1]
    assert len(generated[0]) == 13


def test_recipe_under_fsdp2_matches_one_process_and_resumes(gpt2_recipe, tmp_path):
    flags = ["--config_overrides", "resid_pdrop=0.0", "--optim_args", "rank=8,beta1=0.9,kappa=5"]
    output = tmp_path / "sharded"

    def run():
        command = launch.torchrun("-m", "tests.app.cli.forced_fsdp", *arguments(gpt2_recipe, output, *flags))
        subprocess.run(command, env=launch.ENVIRONMENT, check=True, timeout=300)
        return final_weights(output)

    first = run()
    assert (output / "checkpoint-6" / "pytorch_model_fsdp.bin").exists()
    alone = train(gpt2_recipe, tmp_path / "alone", *flags, "--per_device_train_batch_size", 4)
    assert results(output)["test_bleu"] == alone["test_bleu"]
    (output / "all_results.json").unlink()
    (output / "checkpoint-6" / "whole").unlink()
    assert run() == first
