import io
from pathlib import Path

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from flora_hf import Flora, FloraConfig
from tests import shallow, tiny


def run(model, optimizer, steps, start=0):
    for seed in range(start, start + steps):
        model(**tiny.batch(seed=seed)).loss.backward()
        optimizer.step()
        optimizer.zero_grad()


def through_disk(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=True)


def rank_of_change(**options):
    layer = nn.Linear(32, 32, bias=False).double()
    before, optimizer = layer.weight.detach().clone(), Flora(layer, 1e-2, rank=2, **options)
    for _ in range(20):
        layer(torch.randn(8, 32).double()).sin().sum().backward()
        optimizer.step()
    return torch.linalg.matrix_rank(layer.weight - before, rtol=1e-6).item()


def test_total_change_goes_far_beyond_the_rank():
    assert rank_of_change() == rank_of_change(projection="gaussian") == 32


def test_momentum_keeps_its_projection_for_kappa_updates():
    assert rank_of_change(beta1=0.9, kappa=5) == 4 * 2


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "options",
    [{}, {"beta1": 0.9, "kappa": 2}, {"beta1": 0.9, "kappa": 3, "momentum_rank": 3, "projection": "gaussian"}],
    ids=str,
)
def test_resumed_run_continues_bit_for_bit(options, dtype):
    model, resumed = shallow.build("gpt2", dtype), shallow.build("gpt2", dtype, seed=5)
    optimizer = Flora(model, 1e-2, rank=5, seed=3, **options)
    run(model, optimizer, 3)
    resumed.load_state_dict(model.state_dict())
    later = Flora(resumed, 1.0, rank=5, seed=4, **options)
    later.load_state_dict(through_disk(optimizer.state_dict()))
    assert {v.dtype for state in later.state.values() for v in state.values() if torch.is_tensor(v)} == {torch.float32}
    run(model, optimizer, 2, start=3)  # which includes a new projection for the momentum
    run(resumed, later, 2, start=3)
    tiny.assert_same(model, resumed)


def test_loading_makes_no_second_copy_of_the_state():
    model = shallow.build()
    optimizer = Flora(model, rank=5, beta1=0.9)
    run(model, optimizer, 1)
    saved = through_disk(optimizer.state_dict())
    optimizer.load_state_dict(saved)
    assert optimizer.state[next(model.parameters())]["momentum"] is saved["state"][0]["momentum"]


def test_state_of_format_1_continues_as_it_did():
    """The file holds a state of format 1, and the weights that the release which wrote it reached from there."""
    stored = torch.load(Path(__file__).parent / "data" / "format-1.pt", weights_only=True)
    for case in stored:
        layer = nn.Linear(10, 9)
        layer.load_state_dict(case["weights"])
        optimizer = Flora(layer, **case["options"])
        optimizer.load_state_dict(case["state"])
        for x in case["inputs"]:
            layer(x).sin().sum().backward()
            optimizer.step()
            optimizer.zero_grad()
        torch.testing.assert_close(layer.state_dict(), case["later"])


@pytest.mark.parametrize("rule", ["adafactor", "orthogonal"])
def test_a_resumed_run_keeps_its_rule_through_every_checkpoint(rule):
    model, resumed = shallow.build(), shallow.build()
    run(model, Flora(model, 1e-2, rank=5, update=rule), 3)
    optimizer = Flora(resumed, 1e-2, rank=5, update=rule)
    for start in range(3):
        run(resumed, optimizer, 1, start)
        saved, optimizer = through_disk(optimizer.state_dict()), Flora(resumed, rank=5)
        optimizer.load_state_dict(saved)
    tiny.assert_same(model, resumed)


@pytest.mark.parametrize(("old", "new"), [("adafactor", "orthogonal"), ("orthogonal", "adafactor")])
def test_naming_another_rule_keeps_the_momentum_and_restarts_the_second_moments(old, new):
    model, options = shallow.build(), {"rank": 5, "beta1": 0.9}
    matrix, uncompressed = model.model.layers[0].mlp.up_proj.weight, model.lm_head.weight
    optimizer = Flora(model, update=old, **options)
    run(model, optimizer, 2)
    later = Flora(model, update=new, **options)
    later.load_state_dict(through_disk(optimizer.state_dict()))
    assert torch.equal(later.state[matrix]["momentum"], optimizer.state[matrix]["momentum"])
    run(model, later, 1)
    assert (later.state[matrix]["step"], later.state[uncompressed]["step"]) == (1, 3)
    assert ("column_means" in later.state[matrix]) == (new == "adafactor")


def test_state_without_momentum_loads_with_momentum_turned_on():
    model = shallow.build()
    optimizer = Flora(model, rank=5)
    run(model, optimizer, 2)
    later = Flora(model, rank=5, beta1=0.9)
    later.load_state_dict(through_disk(optimizer.state_dict()))
    run(model, later, 1)
    assert all(state["step"] == 3 and state["momentum"].any() for state in later.state.values())


@pytest.mark.parametrize(
    "change",
    [{"rank": 6}, {"projection": "gaussian"}, {"embeddings": True}, {"factored": False}, {"beta1": None},
     {"momentum_rank": 2}, {"target_modules": "mlp"}, {"scale_parameter": True}],
    ids=str,
)  # fmt: skip
def test_state_of_other_options_is_refused_by_name(change):
    model, options = shallow.build(), {"rank": 5, "beta1": 0.9}
    saved = Flora(model, **options).state_dict()
    with pytest.raises(ValueError, match=f"saved with {next(iter(change))}="):
        Flora(model, **{**options, **change}).load_state_dict(saved)


def test_state_of_another_model_optimizer_or_format_is_refused():
    model = shallow.build()
    optimizer = Flora(model)
    with pytest.raises(ValueError, match="other weights"):
        optimizer.load_state_dict(Flora(shallow.build("gpt2")).state_dict())
    with pytest.raises(ValueError, match="saved by Adam"):
        optimizer.load_state_dict(torch.optim.AdamW(model.parameters()).state_dict())
    future = optimizer.state_dict()
    future["param_groups"][0]["flora"]["format_version"] = 5
    with pytest.raises(ValueError, match="format version 5"):
        optimizer.load_state_dict(future)


def test_momentum_is_rows_by_rank():
    model = shallow.build("gpt2")
    optimizer = Flora(model, rank=5, beta1=0.9)
    run(model, optimizer, 1)
    momentum = optimizer.state[model.transformer.h[0].mlp.c_fc.weight]["momentum"]
    assert momentum.untyped_storage().nbytes() == 96 * 5 * 4


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_updates_below_the_resolution_of_16_bits_add_up(dtype):
    layer = nn.Linear(64, 64).to(dtype)
    for weight in layer.parameters():
        nn.init.constant_(weight, 1.5)
    optimizer = Flora(layer, 2e-4, rank="full")
    for _ in range(200):
        layer(torch.ones(1, 64, dtype=dtype)).sum().backward()
        optimizer.step()
    assert layer.weight.float().mean().item() == pytest.approx(1.46, abs=0.002)
    assert layer.bias.float().mean().item() == pytest.approx(1.46, abs=0.008)


def test_bf16_gradients_are_summed_in_fp32():
    layer = nn.Linear(4, 4).bfloat16()
    optimizer = Flora(layer)
    for _ in range(300):  # bf16 would stop at 256
        layer(torch.ones(4).bfloat16()).sum().backward()
    assert all((tiny.sketch_of(optimizer, weight).stored == 300).all() for weight in layer.parameters())


@pytest.mark.parametrize(
    ("layerwise", "poison", "good_steps"),
    [(False, torch.nan, 0), (False, torch.inf, 2), (True, torch.inf, 0), (True, torch.nan, 2)],
)
def test_a_bad_step_is_skipped_counted_and_reported(layerwise, poison, good_steps, caplog):
    model = shallow.build()
    optimizer = Flora(model, 1e-2, weight_decay=0.1, rank=5, beta1=0.9, layerwise=layerwise)
    run(model, optimizer, good_steps)
    before = tiny.weights(model)
    (model(**tiny.batch()).loss * poison).backward()
    optimizer.step()
    optimizer.zero_grad()
    torch.testing.assert_close(tiny.weights(model), before, rtol=0, atol=0)
    assert f"skipped update {good_steps + 1}" in caplog.text
    run(model, optimizer, 2)
    assert optimizer.figures()["skipped_updates"] == 1
    assert all(w.isfinite().all() and not torch.equal(w, before[name]) for name, w in model.named_parameters())


def test_an_unused_weight_does_not_move():
    layers = nn.ModuleList([nn.Linear(8, 8), nn.Linear(8, 8)])
    optimizer = Flora(layers, weight_decay=0.1, rank=2, beta1=0.9, kappa=1)
    for used in (0, 1, 1, 0):
        before = tiny.weights(layers[1 - used])
        layers[used](torch.randn(8)).sum().backward()
        optimizer.step()
        layers.zero_grad()
        torch.testing.assert_close(tiny.weights(layers[1 - used]), before, rtol=0, atol=0)


def test_a_dead_unit_does_not_stall_compressed_momentum():
    layer = nn.Linear(16, 16, bias=False)
    before, optimizer = layer.weight.detach().clone(), Flora(layer, 0.1, rank="full", beta1=0.9, momentum_rank=4)
    layer(torch.randn(8, 16) * (torch.arange(16) > 0)).sin().sum().backward()
    optimizer.step()
    assert (layer.weight - before).abs().median() > 1e-3


@pytest.mark.parametrize("set_to_none", [True, False])
def test_zero_grad_of_the_model_clears_the_sketches(set_to_none):
    model, clean = shallow.build(), shallow.build()
    optimizer = Flora(model, rank=5)
    model(**tiny.batch(seed=9)).loss.backward()
    model.zero_grad(set_to_none)
    run(model, optimizer, 1)
    run(clean, Flora(clean, rank=5), 1)
    tiny.assert_same(model, clean)


def test_torchs_clipping_sees_and_scales_every_sketch():
    model = shallow.build()
    optimizer = Flora(model, rank=5)
    model(**tiny.batch()).loss.backward()
    before = [tiny.sketch_of(optimizer, weight).stored.clone() for weight in model.parameters()]
    norm = nn.utils.clip_grad_norm_(model.parameters(), 0.01)
    torch.testing.assert_close(norm, torch.cat([stored.flatten() for stored in before]).norm())
    for weight, stored in zip(model.parameters(), before, strict=True):
        torch.testing.assert_close(tiny.sketch_of(optimizer, weight).stored, stored * 0.01 / norm)
    with pytest.raises(RuntimeError, match="as a sketch"):
        nn.utils.clip_grad_value_(model.parameters(), 0.01)


def test_grad_scaler_unscales_sketches_and_sees_them_overflow():
    layer, x = nn.Linear(16, 16, bias=False), torch.randn(4, 16)
    optimizer, scaler = Flora(layer, rank=4), torch.amp.GradScaler("cpu", init_scale=2.0**18)
    sketch, before = tiny.sketch_of(optimizer, layer.weight), layer.weight.detach().clone()
    while torch.equal(layer.weight, before):
        assert scaler.get_scale() > 1
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = layer(x).float().sum()
        scaler.scale(loss).backward()
        scaler.unscale_(optimizer)
        unscaled, expected = sketch.stored.clone(), sketch.projection.compress(torch.ones(16, 4) @ x)
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() < 2.0**16
    torch.testing.assert_close(unscaled, expected, rtol=0, atol=0.02)


def test_parameter_groups_and_schedulers_set_each_learning_rate():
    layers = nn.Sequential(nn.Linear(8, 8, bias=False), nn.Linear(8, 8, bias=False))
    groups = [{"params": layers[0].parameters(), "lr": 0.5}, {"params": layers[1].parameters()}]
    optimizer = Flora(layers, 0.1, params=groups, rank=2, factored=False)
    torch.optim.lr_scheduler.LambdaLR(optimizer, [lambda step: 0.1, lambda step: 0.2])
    before = [layer.weight.detach().clone() for layer in layers]
    layers(torch.randn(3, 8)).sum().backward()
    optimizer.step()
    steps = [(layer.weight - old).abs().mean().item() for layer, old in zip(layers, before, strict=True)]
    assert steps == pytest.approx([0.05, 0.02])


def test_weights_that_are_added_cast_or_resized_later_train():
    model = shallow.build("gpt2")
    *early, late = model.parameters()
    optimizer = Flora(model, 0.1, params=early, rank=5, embeddings=True)
    run(model, optimizer, 1)
    optimizer.add_param_group({"params": [late]})
    model.resize_token_embeddings(60, mean_resizing=False)
    model.bfloat16()
    before = tiny.weights(model)
    model.zero_grad()
    run(model, optimizer, 2)
    assert not any(torch.equal(weight, before[name]) for name, weight in model.named_parameters())


def test_layerwise_frees_each_gradient_during_the_backward_pass():
    model = shallow.build("gpt2")
    optimizer, before = Flora(model, rank="full", layerwise=True), tiny.weights(model)
    model(**tiny.batch()).loss.backward()
    for name, weight in model.named_parameters():
        if weight.ndim == 2:
            assert weight.grad.sketch.numel() == 1
            assert not torch.equal(weight, before[name])
    optimizer.step()
    assert {state["step"] for state in optimizer.state.values()} == {1}


def test_layerwise_refuses_clipping_and_unannounced_accumulation():
    model = shallow.build()
    optimizer = Flora(model, rank=5, layerwise=True)
    model(**tiny.batch()).loss.backward()
    nn.utils.clip_grad_norm_(model.parameters(), 1e-3)
    with pytest.raises(RuntimeError, match="Remove the clipping"):
        optimizer.step()
    with pytest.raises(RuntimeError, match="no_sync"):
        model(**tiny.batch()).loss.backward()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda model: Flora(model.parameters()), "takes the model"),
        (lambda model: Flora(model, lr=-1), "lr must be at least 0"),
        (lambda model: Flora(model, rnak=4), "Did you mean 'rank'"),
        (lambda model: Flora(model, config=FloraConfig(), rank=4), "both `config` and rank"),
        (lambda model: Flora(model, params=[{"params": model.parameters(), "rank": 4}]), "group sets 'rank'"),
        (lambda model: Flora(model, params=[nn.Parameter(torch.ones(2))]), "not in the model"),
        (lambda model: Flora(nn.DataParallel(model)), "DataParallel"),
        (lambda model: Flora(model.to(torch.float8_e4m3fn)), "float8"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make(nn.Linear(4, 4))


class HostWaits(TorchDispatchMode):
    """Counts reads of a value on the host, and answers them."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten._local_scalar_dense.default:
            self.count += 1
            return args[0].dtype != torch.bool  # all finite; nothing clipped
        return func(*args, **(kwargs or {}))


class Split(nn.Module):
    """Blocks on two devices, neither of them the CPU. Fake tensors raise where devices meet by accident."""

    def __init__(self, dtype):
        super().__init__()
        first = {"device": "meta", "dtype": dtype}
        self.first = nn.Sequential(nn.Embedding(20, 16, 0, **first), nn.Linear(16, 16, **first))
        self.rest = nn.Sequential(*(nn.Linear(16, 16, device="lazy", dtype=dtype) for _ in range(2)))

    def forward(self, ids):
        return self.rest(self.first(ids).to("lazy"))


@pytest.mark.parametrize(
    ("dtype", "options"),
    [(torch.float32, {}), (torch.float32, {"projection": "gaussian", "factored": False}),
     (torch.bfloat16, {"beta1": 0.9, "kappa": 1, "scale_parameter": True}),
     (torch.bfloat16, {"layerwise": True, "beta1": 0.9, "momentum_rank": 2})],
    ids=str,
)  # fmt: skip
@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.10", reason="its fake tensors cannot make a constant on the second device")
def test_a_split_model_keeps_its_state_on_its_devices_and_waits_once_per_update(options, dtype):
    with FakeTensorMode(allow_non_fake_inputs=True), HostWaits() as waits:
        model = Split(dtype)
        optimizer = Flora(model, rank=4, embeddings=True, **options)
        for _ in range(2):
            model(torch.zeros(3, dtype=torch.long, device="meta")).sum().backward()
            optimizer.step()
            optimizer.zero_grad()
    assert waits.count == (4 if optimizer.config.layerwise else 2)
    for weight in model.parameters():
        assert {value.device for value in optimizer.state[weight].values() if torch.is_tensor(value)} == {weight.device}
