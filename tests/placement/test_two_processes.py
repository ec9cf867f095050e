from types import SimpleNamespace

import pytest
import torch

from flora_hf import Flora
from tests import shallow, tiny
from tests.placement import processes, sharded_trainers, worker, wrappers

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    processes.run_pair(worker.main, folder)
    return folder


def result(folder, name):
    """The first process's, after checking that the second ended with the very same weights."""
    first, second = (torch.load(folder / f"{name}-{rank}.pt") for rank in range(2))
    if isinstance(first, dict) and "weights" in first:
        assert_close(first["weights"], second["weights"], 0)
    return first


def assert_close(first, second, tolerance):
    torch.testing.assert_close(first, second, rtol=0, atol=tolerance)


@pytest.mark.parametrize("variant", worker.VARIANTS)
def test_ddp_gives_the_update_of_one_process(folder, variant, tmp_path):
    flags = {"optim_args": worker.as_optim_args({**worker.VARIANTS[variant], "seed": 0}), "max_steps": 3}
    alone = tiny.trainer(
        tmp_path, worker.build("gpt2"), tiny.examples(count=12), per_device_train_batch_size=4, **flags
    )
    alone.train()
    together = result(folder, f"ddp-{variant}")
    assert_close(together["weights"], tiny.weights(alone.model), 2e-5)
    assert together["norms"] == pytest.approx(tiny.logged(alone, "grad_norm"), rel=1e-4)


def test_replicas_in_8_bits_stay_identical_and_have_the_gradients_of_one_process(folder, tmp_path):
    model = worker.build("mixtral", torch.float32)
    alone = tiny.trainer(tmp_path, model, per_device_train_batch_size=4, optim_args=worker.IN_8_BITS)
    alone.train()
    assert result(folder, "ddp-8-bits")["norms"] == pytest.approx(tiny.logged(alone, "grad_norm"), rel=0.01)


@pytest.mark.parametrize("set_up", wrappers.SET_UPS)
def test_any_wrapper_gives_the_result_of_one_process_and_keeps_no_dense_gradient(folder, set_up):
    together = result(folder, f"wrapper-{set_up.__name__}")
    assert_close(together["weights"], wrappers.train(set_up)["weights"], 1e-9)
    assert (together["largest bucket"] == 16) == (set_up is not wrappers.sgd_afterwards)


@pytest.mark.parametrize("name", worker.MODELS)
@pytest.mark.parametrize("variant", worker.VARIANTS)
def test_fsdp2_gives_the_update_of_one_process(folder, name, variant):
    model = worker.build(name)
    optimizer = Flora(model, 1e-2, weight_decay=0.1, **worker.VARIANTS[variant])
    optimizer._sketched.transpose_stacks(set())  # FSDP2 projects the last axis of experts, even if it is the shorter
    norms = worker.loop(model, optimizer, range(3), [0, 1])
    together = result(folder, f"fsdp-{name}-{variant}")
    assert_close(together["weights"], tiny.weights(model), 1e-7)
    assert together["norms"] == pytest.approx(norms, rel=1e-6)


def test_ddp_and_fsdp2_in_tiles_give_the_update_of_one_process_without(folder):
    alone = tiny.build()
    worker.loop(alone, Flora(alone, 1e-2, rank=5, lean=False), range(2), [0, 1])
    for kind, checkpointing in worker.TILED:
        together = result(folder, f"tiles-{kind}-{checkpointing}")
        assert together["tile counts"] == [4]
        assert_close(together["weights"], tiny.weights(alone), 2e-5)


@pytest.mark.parametrize("name", dict(worker.PACKED))
def test_packed_rows_give_the_update_of_one_process_that_takes_each_row_alone(folder, name, tmp_path):
    flags = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 8, "max_steps": 2, "optim_args": "rank=5"}
    alone = tiny.trainer(tmp_path, shallow.build(name, torch.float64), worker.packed_rows(), **flags)
    alone.train()
    for kind in ("ddp", "fsdp"):
        first, second = (torch.load(folder / f"packed-{kind}-{name}-{rank}.pt") for rank in range(2))
        assert_close(result(folder, f"packed-{kind}-{name}")["weights"], tiny.weights(alone.model), 2e-5)
        assert first["norms"] == pytest.approx(tiny.logged(alone, "grad_norm"), rel=1e-4)
        assert len(first["shapes"]) == len(second["shapes"]) > 2
        longer = sum(len(row["input_ids"]) for row in worker.packed_rows()[:4])
        assert sum(tokens for _, tokens in first["shapes"]) < 2 * longer  # they shared their start


@pytest.mark.parametrize("kind", ["ddp", "fsdp"])
def test_rounded_replicas_stay_identical_and_resume_bit_for_bit(folder, kind):
    ended = result(folder, f"{kind}-bf16")
    assert_close(ended["weights"], ended["resumed"], 0)


def test_ddp_checkpoint_resumes_in_one_process(folder, tmp_path):
    flags = {"optim_args": worker.as_optim_args(worker.VARIANTS["momentum"]), "per_device_train_batch_size": 4}
    run = tiny.trainer(tmp_path, worker.build("gpt2", torch.bfloat16, seed=9), max_steps=5, **flags)
    run.train(resume_from_checkpoint=str(folder / "saved" / "checkpoint-3"))
    assert {state["step"] for state in run.optimizer.state.values()} == {5}
    assert_close(tiny.weights(run.model), result(folder, "ddp-bf16")["weights"], 0.016)


@pytest.mark.parametrize("name", ["reentrant", "static"])
def test_ddp_options_and_a_second_run_change_nothing(folder, name):
    assert_close(result(folder, f"ddp-twice-{name}")["weights"], result(folder, "ddp-twice-usual")["weights"], 1e-10)


def test_nan_on_one_process_skips_the_update_on_all(folder):
    assert result(folder, "ddp-nan")["skipped"] == [0, 1, 1]
    sharded = result(folder, "fsdp-nan")
    assert_close(sharded["weights"], sharded["before"], 0)


def test_experts_of_one_process_move_on_all_and_unused_ones_stay(folder):
    weights, before = result(folder, "experts")["weights"], tiny.weights(worker.Experts())
    assert [torch.equal(weights[name], before[name]) for name in before] == [False] * 4 + [True] * 2


def test_only_sketches_are_sent_once_per_step_and_ddp_keeps_no_bucket_for_them(folder):
    ended = result(folder, "experts")
    assert ended["sent"] == [6, 2 * (64 * 4 + 64)] * 2  # which weights were used; then their sums
    assert ended["buckets"] == [64]


@pytest.mark.parametrize("order", ["wrapped-first", "optimizer-first"])
def test_the_optimizer_may_come_after_the_wrapper_or_before_the_process_group(folder, order):
    model = worker.build("llama")
    worker.loop(model, Flora(model, 1e-2, rank=5), range(3), [0, 1])
    assert_close(result(folder, order)["weights"], tiny.weights(model), 1e-7)


def test_fsdp2_shards_sketches_and_state_and_keeps_no_unsharded_gradient(folder):
    held = result(folder, "fsdp-held")
    assert held["local"] < 0.6 * held["total"]
    assert held["unsharded gradients"] == 0


@pytest.mark.parametrize("way", ["on load", *sharded_trainers.PLUGINS, "adapters", "adapters on load"])
def test_a_sharded_trainer_gives_the_update_of_one_process(folder, way, tmp_path):
    if "on load" in way and not sharded_trainers.TRAINS_SHARDED_ON_LOAD:
        pytest.skip("this Trainer cannot train a model that was sharded as it loaded")
    model = sharded_trainers.build()
    model = sharded_trainers.with_adapters(model) if "adapters" in way else model
    flags = {"optim_args": sharded_trainers.OPTIONS, "max_steps": sharded_trainers.steps_of(way)}
    alone = tiny.trainer(tmp_path, model, per_device_train_batch_size=4, **flags)
    alone.train()
    together = result(folder, f"sharded-{way}")
    assert_close(together["weights"], tiny.weights(model), 2e-5)
    if way != "adapters" or torch.__version__ >= "2.13":  # torch 2.9 logs one shard's norm there, also with AdamW
        assert together["norms"] == pytest.approx(tiny.logged(alone, "grad_norm"), rel=1e-4)


@pytest.mark.parametrize("rule", ["orthogonal", "adafactor"])
def test_a_sharded_checkpoint_resumes_bit_for_bit(folder, rule):
    ended = result(folder, f"shards-{rule}")
    assert_close(ended["weights"], ended["resumed"], 0)


def test_a_sharded_checkpoint_of_another_rule_is_refused_with_the_way_out(folder):
    assert "Resume with update=adafactor" in result(folder, "refusal-shards of another rule")


def test_fsdp2_holds_little_more_than_a_shard_and_gathers_no_more_than_adamw(folder):
    ours, adamw = result(folder, "costs-flora"), result(folder, "costs-adamw")
    assert 0.5 < ours["held"] < 0.6
    assert 0 < ours["gathers"] <= adamw["gathers"]


def test_tensor_parallelism_and_layerwise_are_refused(folder):
    assert "Use DDP, or FSDP2" in result(folder, "refusal-tensor parallel")
    assert "set layerwise=false" in result(folder, "refusal-layerwise")


@pytest.mark.parametrize(
    ("pretend", "message"),
    [
        (lambda run, patch: patch.setattr(run, "is_deepspeed_enabled", True), "DeepSpeed.*Use DDP, or FSDP2"),
        (lambda run, patch: patch.setenv("ACCELERATE_USE_FSDP", "true"), "only starts it on several accelerators"),
        (lambda run, patch: patch.setattr(run.args, "_n_gpu", 2), "accelerate launch"),
        (
            lambda run, patch: (
                patch.setattr(run, "is_fsdp_enabled", True),
                patch.setattr(run.accelerator.state, "fsdp_plugin", SimpleNamespace(fsdp_version=1), raising=False),
            ),
            "FSDP1.*fsdp_version: 2",
        ),
    ],
)
def test_set_ups_that_need_gpus_are_refused_with_the_way_out(pretend, message, tmp_path, monkeypatch):
    run = tiny.trainer(tmp_path)
    pretend(run, monkeypatch)
    with pytest.raises(ValueError, match=message):
        run.train()
