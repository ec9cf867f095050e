"""A held weight computes as the ordinary tensor with its values does."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from flora_hf.optim.holding import Parts
from flora_hf.optim.layout import Layout
from flora_hf.placement.held.format import Format
from flora_hf.placement.held.homes import OnDevice
from flora_hf.placement.held.weight import HeldWeight

VIEWS = [
    lambda x: x.mT if x.ndim > 1 else x, lambda x: x[1:], lambda x: x[..., 1:], lambda x: x[..., ::2],
    lambda x: x[-1] if x.ndim > 1 else x, lambda x: x[:, 0] if x.ndim > 1 else x, lambda x: x.detach(),
    lambda x: x.transpose(0, -1), lambda x: x.chunk(2)[-1], lambda x: x[None], lambda x: x[:],
]  # fmt: skip


def held(shape, layout=Layout.PLAIN):
    torch.manual_seed(0)
    home = OnDevice(Format(8, 3, layout), torch.empty(shape, device="meta"), torch.device("cpu"))
    home.overwrite(torch.randn(shape))
    home.stored()[-1].normal_()
    return HeldWeight(home), home.read()


@given(
    st.sampled_from([(40, 36), (9, 40, 36)]),
    st.sampled_from([Layout.PLAIN, Layout.TRANSPOSED]),
    st.lists(st.sampled_from(VIEWS), max_size=4),
)
def test_any_view_has_the_values_of_the_ordinary_one(shape, layout, views):
    weight, expected = held(shape, layout)
    for view in views:
        weight, expected = (view(weight), view(expected)) if expected.numel() else (weight, expected)
    assert torch.equal(weight.clone(), expected)


@pytest.mark.parametrize(
    ("shape", "layout", "use", "entries"),
    [
        ((40, 36), Layout.PLAIN, lambda weight: weight[4:9].sum(), 5 * 36),
        ((40, 36), Layout.PLAIN, lambda weight: torch.embedding(weight, torch.tensor([[3, 1]])), 2 * 36),
        ((9, 40, 36), Layout.PLAIN, lambda weight: weight.mT[2].sum(), 40 * 36),
        ((9, 40, 36), Layout.TRANSPOSED, lambda weight: weight[2].T.sum(), 40 * 36),
    ],
)
def test_only_the_rows_or_the_expert_in_use_are_unpacked(shape, layout, use, entries, monkeypatch):
    (weight, expected), unpack, sizes = held(shape, layout), Parts.unpack, []
    monkeypatch.setattr(Parts, "unpack", lambda self, dtype: sizes.append(self.values.numel()) or unpack(self, dtype))
    torch.testing.assert_close(use(weight), use(expected))
    assert sizes == [entries]


def test_copies_are_ordinary_and_small_changes_in_place_are_refused():
    weight, expected = held((40, 36))
    assert weight.to("cpu:0") is weight
    for made in (copy.deepcopy(weight), pickle.loads(pickle.dumps(weight))):
        assert type(made) is torch.Tensor
        assert torch.equal(made, expected)
    for change in (lambda: weight.add_(1e-6), lambda: weight[1:].copy_(expected[1:])):
        with pytest.raises(RuntimeError, match="Rounding would lose"):
            change()
    weight.copy_(2 * expected)
    torch.testing.assert_close(weight.clone(), 2 * expected, rtol=0, atol=expected.abs().max() / 126)
