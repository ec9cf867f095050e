from itertools import cycle
from unittest import mock

import pytest
import torch

from flora_hf.compat import varlen
from flora_hf.compat.transformers import checkpointing_option
from tests import tiny
from tests.gpu import needs_cuda
from tests.packing import parity

pytestmark = needs_cuda

SHAPE = {"hidden_size": 64, "intermediate_size": 48, "head_dim": 16, "num_attention_heads": 4, "num_key_value_heads": 2}
ROWS = parity.chats(count=12, start=150)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("family", "precision"), list(zip(tiny.FAMILIES, cycle(["fp32", "bf16"]))))
def test_each_family_learns_as_from_rows_that_go_alone(family, precision, tmp_path):
    dtype, tolerance = (torch.float32, 1e-3) if precision == "fp32" else (torch.bfloat16, 0.1)
    model = tiny.build_family(family, dtype, **SHAPE).to("cuda")
    shapes = parity.assert_packs_exactly(tmp_path, model, ROWS, 4096, tolerance, use_cpu=False)
    assert (shapes[0][0] > 1) == (family in ("qwen3_5_text", "lfm2", "nemotron_h"))


@pytest.mark.parametrize(("checkpointing", "share_starts"), [(False, False), (True, True)])
@pytest.mark.parametrize("kernel", ["_flash", "_efficient"])
def test_all_rows_attend_in_one_kernel(kernel, checkpointing, share_starts, tmp_path):
    """GPUs before Ampere, and torch on Windows, have only the second kernel."""
    if kernel == "_flash" and torch.cuda.get_device_capability() < (8, 0):
        pytest.skip("needs Ampere or later")
    model = tiny.build(dtype=torch.float16, initializer_range=0.1, **SHAPE).cuda()
    backends = torch.nn.attention.SDPBackend
    allowed = [backends.MATH, backends.FLASH_ATTENTION if kernel == "_flash" else backends.EFFICIENT_ATTENTION]
    options = {"use_cpu": False, "share_starts": share_starts, checkpointing_option(): checkpointing}
    with (
        torch.nn.attention.sdpa_kernel(allowed),
        mock.patch.object(varlen, kernel, wraps=getattr(varlen, kernel)) as spy,
    ):
        (shape,) = parity.assert_packs_exactly(tmp_path, model, ROWS, 4096, 0.03, **options)
    assert spy.call_count == 1 + 2 * (2 + checkpointing)  # its check; each layer's trial, pass and recomputation
    assert (shape[1] < 500) == share_starts


@pytest.mark.parametrize("fault", ["refuses", "mask", "gradient"])
def test_a_kernel_that_fails_is_named_and_not_used(fault, tmp_path, monkeypatch, caplog):
    def faulty(query, key, value, bounds, scale, original=varlen._efficient):
        if fault == "refuses":
            raise RuntimeError("expected 12 arguments")
        if fault == "mask":
            return original(query, key.roll(1, 1), value.roll(1, 1), bounds, scale)
        return original(query, key.detach() + 0 * key, value, bounds, scale)

    monkeypatch.setattr(varlen, "_efficient", attend := mock.Mock(wraps=faulty))
    assert len(parity.assert_packs_exactly(tmp_path, tiny.build(**SHAPE).cuda(), ROWS, 4096, 1e-3, use_cpu=False)) == 1
    assert attend.call_count == caplog.text.count("attend one by one") == 1
