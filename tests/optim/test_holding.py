"""The parts of a held weight, against the dense formula."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from flora_hf.optim import holding
from flora_hf.optim.layout import Layout
from flora_hf.optim.projections import Fold
from flora_hf.optim.rounding import rounding_noise
from flora_hf.placement.held.format import Format
from tests import tiny

CPU = torch.device("cpu")


def packed(weight, rank, bits=8, layout=Layout.PLAIN, change=0.0):
    format, width = Format(bits, rank, layout), layout.matrix(weight).shape[-1]
    fold = Fold(width, rank, "key", CPU)
    stored = [torch.empty_like(like, device=CPU) for like in format.likes(weight)]
    parts = format.parts(stored, fold.signs.bfloat16())
    parts.pack_(layout.matrix(weight))
    parts.pending.copy_(change * torch.randn(parts.pending.shape))
    return parts, fold


def steps_of(parts):
    return parts.scales.double().repeat_interleave(32, -1)[..., : parts.values.shape[-1]]


def dense(parts, fold):
    values = parts.values.double() * (1 if parts.scales is None else steps_of(parts))
    return values + parts.pending.double() @ tiny.matrix_of(fold)


@given(
    st.sampled_from([(), (3,)]), st.integers(2, 70), st.integers(2, 70), st.integers(1, 40), st.sampled_from([8, 16]),
    st.sampled_from([Layout.PLAIN, Layout.TRANSPOSED]), st.sampled_from([torch.float32, torch.bfloat16]),
)  # fmt: skip
def test_the_weight_in_use_is_the_dense_formula_rounded_once(stack, rows, columns, rank, bits, layout, dtype):
    torch.manual_seed(0)
    weight = torch.randn(*stack, rows, columns).to(dtype)
    parts, fold = packed(weight, min(rank, rows, columns), bits, layout, change=0.01)
    assert torch.equal(parts.unpack(dtype), dense(parts, fold).float().to(dtype))
    assert layout.matrix(parts.unpack(dtype)).is_contiguous()
    if bits == 8:
        error = parts.values * steps_of(parts) - layout.matrix(weight).double()
        assert (error.abs() <= 0.501 * steps_of(parts)).all()
        assert (steps_of(parts) <= 1.01 * weight.abs().max() / 127).all()


def test_the_formula_for_a_gpu_gives_the_same():
    parts, _ = packed(torch.randn(7, 75), 20, change=0.01)
    assert torch.equal(holding._unpacked(*parts, torch.bfloat16), parts.unpack(torch.bfloat16))


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("size", [1e-3, 1.0])  # far below a step of 8 bits, and so large that the scales must grow
def test_a_merge_keeps_the_change_on_average(bits, size):
    torch.manual_seed(0)
    parts, fold = packed(torch.randn(256, 200).bfloat16(), 8, bits, change=size)
    exact, change = dense(parts, fold), parts.pending.double() @ tiny.matrix_of(fold)
    parts.merge_(None, *rounding_noise("merge", exact.shape, CPU))
    error = dense(parts, fold) - exact
    assert not parts.pending.any()
    assert (error.abs() <= (steps_of(parts) if bits == 8 else exact.abs() / 128)).all()
    assert abs((error * change).sum()) < 0.06 * change.square().sum()


def test_a_merge_without_a_change_changes_nothing_and_zeros_can_grow():
    weight = torch.randn(8, 64)
    weight[0] = 0
    parts, _ = packed(weight, 4)
    before = parts.unpack(torch.float32)
    parts.merge_(None, *rounding_noise("merge", weight.shape, CPU))
    assert torch.equal(parts.unpack(torch.float32), before)
    parts.pending[0] = 2**-20
    parts.merge_(None, *rounding_noise("merge", weight.shape, CPU))
    torch.testing.assert_close(parts.unpack(torch.float32)[0].abs(), torch.full([64], 2**-20), rtol=0.01, atol=0)
