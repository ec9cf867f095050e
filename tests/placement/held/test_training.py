"""Training with `weight_bits=8` and `hold_steps`, beside the same steps on ordinary weights."""

import copy
from collections import Counter

import pytest
import torch

from flora_hf import Flora, FloraCallback, FloraConfig, unpack_checkpoint
from flora_hf.optim.holding import choose_hold_steps
from flora_hf.placement.held import checkpoint, format
from flora_hf.placement.held import weight as held_weight
from flora_hf.placement.held.homes import ByRows, InBlock
from flora_hf.placement.held.weight import HeldWeight
from flora_hf.placement.offload import link
from flora_hf.trainer.checks import check_arguments
from tests import tiny
from tests.placement.offload.common import assert_same_values, load, saved
from tests.placement.offload.test_fetching import Device


@pytest.fixture
def small_tables(monkeypatch):
    monkeypatch.setattr(format, "SMALLEST_TABLE", 1000)


def step(model, optimizer, count=1):
    for _ in range(count):
        model(**tiny.batch()).loss.backward()
        optimizer.step()
        optimizer.zero_grad()


def assert_same_change(model, expected, start, share):
    """The bias of keys has no gradient but the errors of rounding, so only matrices count."""
    weights, others = model.state_dict(), expected.state_dict()
    for name in (name for name in start if start[name].ndim > 1):
        assert (weights[name] - others[name]).norm() <= share * (others[name] - start[name]).norm(), name


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: tiny.build("llama"), {"relative_lr": 1e-3}),
        (lambda: tiny.build("gpt2"), {"lr": 1e-4, "embeddings": True, "update": "adafactor"}),
        (lambda: tiny.build("mixtral"), {"lr": 1e-4, "layerwise": True}),
        (lambda: tiny.build_family("gpt_oss"), {"relative_lr": 1e-3, "embeddings": True, "chunked_loss": True}),
        (lambda: tiny.build_family("qwen3_5_text"), {"lr": 1e-3, "scale_parameter": True}),
    ],
)
def test_within_a_hold_8_bits_take_the_steps_of_ordinary_weights(build, options):
    model, options = build(), {"rank": 5, "hold_steps": 2, **options}
    optimizer = Flora(model, weight_bits=8, **options)
    optimizer.detach()
    expected = copy.deepcopy(model)
    start, held = copy.deepcopy(expected.state_dict()), [w for w in model.parameters() if isinstance(w, HeldWeight)]
    assert held
    assert all(weight.home.stored()[0].dtype == torch.int8 for weight in held)
    assert not any(isinstance(weight, HeldWeight) for weight in expected.parameters())
    optimizer.attach()
    step(model, optimizer, 2)
    step(expected, Flora(expected, **options), 2)
    assert_same_change(model, expected, start, 0.02)


@pytest.mark.parametrize("place", ["host", "disk"])
def test_offloaded_holds_and_merges_equal_plain_steps_with_weight_decay(place, tmp_path):
    original = saved(tmp_path, "gpt2")
    model, expected = load(original, place, "gpt2"), load(original, name="gpt2")
    start, options = copy.deepcopy(expected.state_dict()), {"rank": 5, "hold_steps": 2, "weight_decay": 20}
    for each in (model, expected):
        step(each, Flora(each, 1e-5, embeddings=True, **options), 5)
    assert isinstance(model.lm_head.weight.home, InBlock)
    assert model.lm_head.weight is model.transformer.wte.weight
    assert_same_change(model, expected, start, 0.02)


def test_the_held_projections_move_on_so_the_change_has_full_rank():
    model = tiny.build()
    optimizer, layer = Flora(model, 1e-2, rank=6, weight_bits=8, hold_steps=2), model.model.layers[0].mlp.up_proj
    start, ranks = layer.weight.clone(), []
    for _ in range(4):
        step(model, optimizer, 2)
        ranks.append(int(torch.linalg.matrix_rank(layer.weight - start, atol=0.02)))
    assert ranks == [6, 12, 18, 24]


def test_offloaded_weights_cross_in_8_bits_and_are_written_back_only_after_a_merge(tmp_path, monkeypatch):
    device, written = Device(torch.device("cpu")), Counter()
    monkeypatch.setattr(link, "link_to", lambda _: device)
    monkeypatch.setattr(
        device, "write_job", lambda *job: written.update([job[1].dtype]) or link.Link.write_job(device, *job)
    )
    original = saved(tmp_path)
    model, expected = load(original, "host"), load(original)
    for each in (model, expected):
        step(each, Flora(each, 1e-2, rank=5, embeddings=True, weight_bits=8, hold_steps=3), 6)
    assert_same_values(model, expected)
    matrices = sum(weight.ndim == 2 for weight in model.parameters())
    assert written == {torch.int8: 2 * matrices, torch.bfloat16: (2 + 6) * matrices}


@pytest.mark.usefixtures("small_tables")
@pytest.mark.parametrize("options", [{}, {"embeddings": True}])
def test_a_lookup_table_is_read_and_changed_by_the_rows_in_use(options, tmp_path):
    original = saved(tmp_path, vocab_size=400)
    model, expected = load(original, "disk"), load(original)
    options = {"rank": 5, "weight_bits": 8, "hold_steps": 2, **options}
    optimizers = [Flora(each, 1e-3, **options) for each in (model, expected)]
    tables = [each.model.embed_tokens.weight for each in (model, expected)]
    start = tables[1].detach().clone()
    for each in (model, expected):
        for seed in (1, 2):
            each(**tiny.batch(seed=seed)).loss.backward()
    used = torch.cat([tiny.batch(seed=seed)["input_ids"] for seed in (1, 2)]).unique()
    assert isinstance(tables[0].home, ByRows)
    assert len(tables[0].grad.sketch) == len(used)
    torch.testing.assert_close(*(torch.nn.utils.clip_grad_norm_(each.parameters(), 1.0) for each in (model, expected)))
    for optimizer in optimizers:
        optimizer.step()
    changes = [each.state_dict()["model.embed_tokens.weight"] - start for each in (model, expected)]
    assert torch.equal(*(change.any(1) for change in changes))
    assert torch.cosine_similarity(*(change.flatten() for change in changes), 0) > 0.999
    assert not optimizers[0].state[tables[0]]


@pytest.mark.slow
@pytest.mark.usefixtures("small_tables")
@pytest.mark.parametrize(
    ("name", "place", "options"),
    [
        ("mixtral", "memory", "weight_bits=8,relative_lr=auto"),
        ("llama", "disk", "weight_bits=8,embeddings=true,hold_steps=2"),
        ("t5", "disk", "hold_steps=2"),
    ],
)
def test_a_run_resumes_within_a_hold_to_the_same_bits_and_saves_an_ordinary_model(
    name, place, options, tmp_path, monkeypatch
):
    monkeypatch.setattr(checkpoint, "SHARD_BYTES", 1000)
    original, middle = saved(tmp_path, name, torch.bfloat16), tmp_path / "whole" / "checkpoint-3"
    settings = {"optim_args": f"rank=5,{options}", "max_steps": 6, "save_strategy": "steps", "save_steps": 3}
    models, seen = [], {}
    note = tiny.Call(
        on_save=lambda state, model, **_: seen.setdefault(state.global_step, copy.deepcopy(model.state_dict()))
    )
    for folder, resumed in (("whole", None), ("resumed", str(middle))):
        run = tiny.trainer(tmp_path / folder, load(original, place, name), weight_decay=0.1, **settings)
        run.add_callback(note)
        run.train(resumed)
        run.save_model()
        models.append(load(tmp_path / folder, name=name))
        if not resumed:
            with pytest.raises(OSError, match="no file named"):
                load(middle, name=name)
            unpack_checkpoint(middle)
    assert_same_values(*models)
    assert_same_values(models[1], run.model)
    torch.testing.assert_close(load(middle, name=name).state_dict(), seen[3], rtol=0, atol=0)
    assert (
        tiny.load_file(tmp_path / "whole/model.safetensors").keys()
        == tiny.load_file(original / "model.safetensors").keys()
    )


def test_the_trainer_converts_a_model_before_it_moves_it_and_chooses_the_hold(tmp_path):
    callback = FloraCallback(FloraConfig(rank=5, weight_bits=8))
    run = tiny.trainer(tmp_path, optim="adamw_torch", max_steps=5, extras={"callbacks": [callback]})
    assert isinstance(run.model.model.layers[0].mlp.up_proj.weight, HeldWeight)
    run.train()
    assert run.optimizer.state_dict()["param_groups"][0]["flora"]["hold"] == choose_hold_steps(5) > 1
    assert run.model.eval().generate(tiny.batch()["input_ids"], max_new_tokens=2).shape[1] == tiny.LENGTH + 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight_bits": 4}, "must be 8 or 16"),
        ({"hold_steps": 0}, "positive integer or 'auto'"),
        ({"weight_bits": 8, "beta1": 0.9}, "does not work with beta1=0.9"),
        ({"hold_steps": 4, "projection": "gaussian"}, "does not work with projection=gaussian"),
        ({"weight_bits": 8, "rank": 5}, "total_steps"),
        ({"weight_bits": 8, "hold_steps": 2}, "at rank=256 this model has none"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Flora(tiny.build(), **options)


def test_set_ups_that_cannot_work_are_refused_before_the_model_changes(tmp_path, monkeypatch):
    model, options = tiny.build(), {"optim_args": "rank=5,weight_bits=8"}
    with pytest.raises(ValueError, match="torch_compile"):
        tiny.trainer(tmp_path, model, torch_compile=True, **options)
    with pytest.raises(ValueError, match="bf16_full_eval would cast"):
        tiny.trained(tmp_path, model, bf16_full_eval=True, **options)
    with pytest.raises(ValueError, match="not a Sequential"):
        tiny.trainer(tmp_path, torch.nn.Sequential(model), **options)
    arguments = tiny.arguments(tmp_path, **options)
    arguments.fsdp = True
    with pytest.raises(ValueError, match="weight_bits=8 does not work with FSDP"):
        check_arguments(arguments, FloraConfig(weight_bits=8))
    assert not any(isinstance(weight, HeldWeight) for weight in model.parameters())
    Flora(model, rank=5, weight_bits=8, hold_steps=2)
    with pytest.raises(ValueError, match=r"An earlier optimizer stored .* rank=5"):
        Flora(model, rank=6, weight_bits=8, hold_steps=2)


def test_a_loop_resumes_exactly_with_save_weights_and_is_warned_of_a_state_dict(tmp_path, caplog):
    models = [tiny.build("gpt2"), tiny.build("gpt2", seed=1)]
    listed = [dict(model.named_parameters()) for model in models]
    options = {"rank": 5, "embeddings": True, "weight_bits": 8, "hold_steps": 2}
    first, second = (Flora(model, params=own.items(), **options) for model, own in zip(models, listed, strict=True))
    assert [*map(id, listed[0].values())] == [*map(id, models[0].parameters())]
    step(models[0], first, 3)
    first.save_weights(tmp_path)
    second.load_weights(tmp_path)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    step(models[0], first, 2)
    step(models[1], second, 2)
    assert_same_values(*models)
    held_weight._warn_of_rounding.cache_clear()
    models[1].load_state_dict(models[0].state_dict())
    assert "save_weights" in caplog.text


@pytest.mark.parametrize("later", [{"optim_args": "rank=5"}, {"save_only_model": True}])
def test_an_ordinary_checkpoint_replaces_one_in_8_bits(later, tmp_path):
    settings = {"optim_args": "rank=5,weight_bits=8", "max_steps": 1, "save_strategy": "steps"}
    for options, has_held_files in ((settings, True), (settings | later, False)):
        tiny.trained(tmp_path, **options)
        assert bool(checkpoint.held_files(tmp_path / "checkpoint-1")) == has_held_files
        assert (tmp_path / "checkpoint-1" / "model.safetensors").exists() != has_held_files
