"""The orthogonal rule where it is hard. `test_dense_reference.py` checks its formula under every option."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from flora_hf import Flora
from flora_hf.optim import roots, update
from tests import shallow, tiny

LR = 0.01


def one_step(inputs, deltas, dtype=torch.float32, **options):
    """The change in units of the learning rate times √(m/r), and the estimate of the gradient that it came from."""
    layer = nn.Linear(inputs.shape[-1], deltas.shape[-1], bias=False)
    nn.init.zeros_(layer.weight)
    optimizer = Flora(layer, LR, **{"rank": 16, **options})
    with torch.autocast("cpu", dtype, enabled=dtype != torch.float32):
        layer(inputs).backward(deltas.to(dtype))
        sketch = tiny.sketch_of(optimizer, layer.weight)
        estimate = sketch.projection.expand(sketch.open().double())
        optimizer.step()
    return -layer.weight.detach().double() / LR / (layer.in_features / optimizer.config.rank) ** 0.5, estimate


def cosine(first, second):
    return torch.cosine_similarity(first.flatten(), second.flatten(), dim=0).item()


@pytest.mark.parametrize("rank", [1, 8, 256])
@pytest.mark.parametrize("decay", [0, 1, 3, 50])
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_fp32_roots_match_an_exact_decomposition_at_any_condition(rank, decay, scale):
    torch.manual_seed(0)
    basis = torch.linalg.qr(torch.randn(rank, rank).double()).Q
    squares = torch.arange(1, rank + 1).double() ** -decay
    exact = (basis * (squares / squares.norm() + roots.DAMPING) ** -0.5) @ basis.T
    found = roots.inverse_roots((scale * (basis * squares) @ basis.T).float()[None])[0]
    error = torch.linalg.matrix_norm(found.double() @ exact.inverse() - torch.eye(rank), 2)
    assert error < 0.02


def test_roots_keep_their_tolerance_at_every_eigenvalue():
    small = torch.logspace(-9, 0, 5000, dtype=torch.float64)
    squares = torch.stack([small, (1 - small**2).sqrt()], 1)  # so each Gram's norm is 1
    found = roots.inverse_roots(squares.diag_embed()).diagonal(dim1=1, dim2=2)
    assert (found * (squares + roots.DAMPING).sqrt() - 1).abs().max() < roots.TOLERANCE


def test_every_direction_of_a_lopsided_sketch_gets_about_the_same_length():
    torch.manual_seed(0)
    step, estimate = one_step(torch.randn(200, 64) + 2, torch.randn(200, 300) + 0.3)
    before, after = (torch.linalg.svdvals(matrix)[:16] for matrix in (estimate, step))
    assert before[0] / before[-1] > 10
    assert after[0] / after[-1] < 1.5


@pytest.mark.parametrize("projection", ["fold", "gaussian"])
@pytest.mark.parametrize("tokens", [1, 3, 100])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_step_descends_and_has_its_length_with_any_number_of_tokens(tokens, scale, projection):
    torch.manual_seed(0)
    step, estimate = one_step(torch.randn(tokens, 256), scale * torch.randn(tokens, 80), projection=projection)
    assert step.square().mean().sqrt() == pytest.approx(1, rel=1e-5 if projection == "fold" else 0.1)
    assert cosine(step, estimate) > 0.7


@pytest.mark.parametrize("rank", [4, 16, 64])
def test_a_step_descends_as_far_at_any_rank(rank):
    torch.manual_seed(0)
    inputs, deltas = torch.randn(4000, 256), torch.randn(4000, 1024)
    gradient = (deltas.T @ inputs).double()
    step = one_step(inputs, deltas, rank=rank)[0] * (256 / rank) ** 0.5
    dense_step = gradient / gradient.square().mean().sqrt()
    assert ((step * gradient).sum() / (dense_step * gradient).sum()).item() == pytest.approx(1, rel=0.05)


def mean_projector(width, rank, steps, **options):
    layer = nn.Linear(width, 50)
    optimizer, total = Flora(layer, rank=rank, **options), 0
    for _ in range(steps):
        matrix = tiny.matrix_of(tiny.sketch_of(optimizer, layer.weight).projection)
        total += matrix.T @ matrix
        layer(torch.randn(2, width)).sum().backward()
        optimizer.step()
    return total / steps


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("width", "rank", "cycle"), [(32, 4, 8), (33, 4, 16), (20, 3, 8), (9, 8, 2)])
def test_a_cycle_of_projections_covers_every_direction_alike(width, rank, cycle):
    identity = torch.eye(width, dtype=torch.float64)
    assert torch.equal(mean_projector(width, rank, cycle), identity)
    assert torch.equal(mean_projector(width, rank, 3 * cycle), identity)
    assert not torch.equal(mean_projector(width, rank, cycle // 2), identity)


def test_the_papers_rule_draws_independently():
    assert not torch.equal(mean_projector(32, 4, 8, update="adafactor"), torch.eye(32, dtype=torch.float64))


def test_the_rounding_errors_of_one_token_in_bf16_do_not_become_directions():
    torch.manual_seed(0)
    inputs, deltas = torch.randn(1, 256), torch.randn(1, 400)
    assert cosine(one_step(inputs, deltas, torch.bfloat16, rank=64)[0], one_step(inputs, deltas, rank=64)[0]) > 0.85


def test_rows_without_a_gradient_stay_where_they_are():
    torch.manual_seed(0)
    inputs, deltas = torch.randn(30, 64), torch.randn(30, 80) * (torch.arange(80) < 3)
    step, _ = one_step(inputs, deltas)
    assert step.square().mean(-1).tolist() == pytest.approx([1] * 3 + [0] * 77)
    assert not one_step(inputs, 0 * deltas)[0].any()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["gpt2", "mixtral"])
def test_batches_change_no_result(name, monkeypatch, tmp_path):
    together = tiny.trained(tmp_path, shallow.build(name, torch.float64))
    monkeypatch.setattr(update, "BATCH_ENTRIES", 60)
    tiny.assert_same(tiny.trained(tmp_path, shallow.build(name, torch.float64)), together, 1e-7)


def test_products_are_exact_whatever_the_user_allows(request):
    backend = torch.backends.cuda.matmul
    request.addfinalizer(partial(setattr, backend, "fp32_precision", backend.fp32_precision))
    backend.fp32_precision = "tf32"
    seen = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if op.overloadpacket in (torch.ops.aten.bmm, torch.ops.aten.baddbmm):
                seen.add((args[1].dtype, backend.fp32_precision))
            return op(*args, **(kwargs or {}))

    layer = nn.Linear(32, 32)
    optimizer = Flora(layer, rank=4)
    layer(torch.randn(8, 32)).sum().backward()
    with torch.autocast("cpu"), Watch():
        optimizer.step()
    assert seen == {(torch.float32, "ieee")}
    assert backend.fp32_precision == "tf32"


def test_an_unfactored_second_moment_implies_adafactor(tmp_path):
    implied, named = (
        tiny.trained(tmp_path, shallow.build(), optim_args=f"rank=5,factored=false{more}", max_steps=1)
        for more in ("", ",update=adafactor")
    )
    tiny.assert_same(implied, named)
