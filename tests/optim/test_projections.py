import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from flora_hf.optim.momentum import transfer
from flora_hf.optim.projections import draw
from flora_hf.optim.rounding import round_into_, rounding_noise
from flora_hf.optim.shard import Shard
from flora_hf.optim.sketch import Estimate
from tests import tiny

CPU = torch.device("cpu")
KINDS = ["fold", "gaussian"]


@given(width=st.integers(2, 40), rank=st.integers(1, 39))
def test_fold_is_a_signed_sum_of_blocks(width, rank):
    rank = min(rank, width - 1)
    fold, x = draw("fold", width, rank, "key", CPU), torch.randn(3, width, dtype=torch.float64)
    matrix = torch.zeros(rank, width, dtype=torch.float64)
    for column in range(width):
        matrix[column % rank, column] = fold.signs[column]
    assert torch.equal(tiny.matrix_of(fold), matrix)
    torch.testing.assert_close(fold.compress(x), x @ matrix.T)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("kind", "variance"), [("fold", 24 / 6 - 1), ("gaussian", 25 / 6)])
def test_estimate_is_unbiased_with_the_predicted_variance(kind, variance):
    x = torch.nn.functional.normalize(torch.randn(24), dim=0)
    projections = [draw(kind, 24, 6, str(key), CPU) for key in range(4000)]
    errors = torch.stack([projection.expand(projection.compress(x)) - x for projection in projections])
    assert errors.square().sum(1).mean() == pytest.approx(variance, rel=0.08)
    assert errors.mean(0).norm() < 1.6 * (variance / 4000) ** 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_drawing_ignores_the_global_random_stream(kind):
    before = torch.get_rng_state()
    first = tiny.matrix_of(draw(kind, 20, 3, "a", CPU))
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(99)
    assert torch.equal(tiny.matrix_of(draw(kind, 20, 3, "a", CPU)), first)
    assert not torch.equal(tiny.matrix_of(draw(kind, 20, 3, "b", CPU)), first)


@given(kind=st.sampled_from(KINDS), width=st.integers(2, 12), rank=st.integers(1, 11), key=st.integers(0, 999))
def test_stable_transfer_never_grows_the_norm(kind, width, rank, key):
    old, new = (draw(kind, width, min(rank, width - 1), f"{key}{name}", CPU) for name in "ab")
    momentum = torch.randn(2, old.rank, dtype=torch.float64)
    assert transfer(Estimate(momentum, old), new, "stable", Shard(momentum.shape)).norm() <= momentum.norm() * (
        1 + 1e-12
    )


@pytest.mark.parametrize("kind", KINDS)
def test_printed_transfer_grows_the_norm_by_the_root_of_width_over_rank(kind):
    old, new, momentum = draw(kind, 2048, 128, "a", CPU), draw(kind, 2048, 128, "b", CPU), torch.randn(64, 128)
    assert transfer(
        Estimate(momentum, old), new, "paper", Shard(momentum.shape)
    ).norm() / momentum.norm() == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("sign", [1, -1])
def test_rounding_is_unbiased_and_picks_a_neighbour(dtype, sign):
    gap, target = torch.finfo(dtype).eps, torch.empty(300, 300, dtype=dtype)
    exact = torch.full((300, 300), sign * (1 + 0.2 * gap))
    round_into_(target, exact, *rounding_noise("key", torch.Size([300, 300]), CPU))
    assert set(target.unique().tolist()) == {sign, sign * (1 + gap)}
    assert (target != sign).float().mean() == pytest.approx(0.2, abs=0.01)
