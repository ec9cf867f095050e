"""The path through CUDA's kernel for all rows, with imitations of a kernel that works and of ones that do not."""

from itertools import pairwise
from unittest import mock

import pytest
import torch

from flora_hf.compat import varlen
from tests import tiny
from tests.packing.parity import assert_packs_exactly, chats


def imitation(query, key, value, bounds, scale, fault=None):
    if fault == "refuses":
        raise RuntimeError("expected 12 arguments")
    outputs = []
    for own, seen in zip(pairwise(bounds.queries.tolist()), pairwise(bounds.keys.tolist()), strict=True):
        assert own[1] - own[0] <= bounds.most_queries
        assert seen[1] - seen[0] <= bounds.most_keys
        places = zip((query, key, value), (own, seen, seen), strict=True)
        parts = [part[..., slice(*place), :, :].transpose(-2, -3) for part, place in places]
        mask = torch.ones(own[1] - own[0], seen[1] - seen[0], dtype=torch.bool)
        mask = mask.tril(0 if fault == "mask" else mask.shape[1] - mask.shape[0])
        parts[1] = parts[1].detach() + 0 * parts[1] if fault == "gradient" else parts[1]
        output = torch.nn.functional.scaled_dot_product_attention(*parts, mask, scale=scale, enable_gqa=True)
        outputs.append(output.transpose(-2, -3))
    return torch.cat(outputs, -3)


@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize(("takes_groups", "axes"), [(True, 3), (False, 4)])
def test_all_rows_attend_in_one_call(takes_groups, axes, checkpointing, tmp_path, monkeypatch):
    attend = mock.Mock(wraps=imitation)
    monkeypatch.setattr(varlen, "find_kernel", lambda *_: varlen.Kernel(attend, takes_groups, axes))
    model = tiny.build(num_attention_heads=4, num_key_value_heads=2)
    assert_packs_exactly(tmp_path, model, chats(), 200, gradient_checkpointing=checkpointing)
    assert attend.call_count == 1 + 2 * (2 + checkpointing)  # its check; each layer's trial, pass and recomputation
    query, key = attend.call_args.args[:2]
    assert (query.ndim, key.shape[-2]) == (axes, 2 if takes_groups else 4)


@pytest.mark.parametrize("fault", ["refuses", "mask", "gradient"])
def test_a_kernel_that_fails_is_named_and_not_used(fault, tmp_path, monkeypatch, caplog):
    attend = mock.Mock(wraps=lambda *args: imitation(*args, fault=fault))
    monkeypatch.setattr(varlen, "find_kernel", lambda *_: varlen.Kernel(attend, True, 3))
    assert len(assert_packs_exactly(tmp_path, tiny.build(), chats(), 200)) == 1
    assert attend.call_count == caplog.text.count("attend one by one") == 1
