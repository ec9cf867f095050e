"""What we assume of torch is checked, and what we change in it is put back."""

import pytest
import torch
from torch import nn
from torch.utils import checkpoint

from flora_hf import Flora
from flora_hf.compat import recomputation
from flora_hf.compat.recomputation import Pass, current_pass
from flora_hf.compat.transformers import enable_checkpointing
from tests import tiny
from tests.lean.parity import assert_trains_as_original


@pytest.fixture
def _checks_again():
    recomputation.checkpoint_hooks.cache_clear()
    yield
    recomputation.checkpoint_hooks.cache_clear()


@pytest.mark.usefixtures("_checks_again")
def test_a_checkpoints_passes_are_known_whatever_torch_calls_its_hooks(monkeypatch):
    original = torch.autograd.graph.saved_tensors_hooks.__init__

    def renaming(self, pack, unpack):
        unpack.__qualname__ = "renamed"
        original(self, pack, unpack)

    monkeypatch.setattr(torch.autograd.graph.saved_tensors_hooks, "__init__", renaming)
    assert recomputation.checkpoint_hooks()
    seen = []

    def function(inputs):
        seen.append(current_pass())
        return inputs.exp()

    checkpoint.checkpoint(function, torch.ones(1, requires_grad=True), use_reentrant=False).backward()
    with torch.autograd.graph.save_on_cpu():
        function(torch.ones(1))
    assert [*seen, current_pass()] == [Pass.FIRST, Pass.SECOND, Pass.OTHER, Pass.PLAIN]


@pytest.mark.usefixtures("_checks_again")
def test_a_checkpoint_whose_passes_look_alike_trains_rightly_with_a_warning(monkeypatch, caplog):
    original = torch.autograd.graph.saved_tensors_hooks.__init__
    monkeypatch.setattr(
        torch.autograd.graph.saved_tensors_hooks,
        "__init__",
        lambda self, pack, unpack: original(self, pack, lambda packed: unpack(packed)),
    )
    model = tiny.build()
    enable_checkpointing(model)
    assert_trains_as_original(model, tiny.batch())
    assert "cannot tell the two passes of an activation checkpoint apart" in caplog.text


@pytest.mark.parametrize("before", ["none", "tf32"])
def test_the_precision_of_products_still_follows_the_users_switch_after_an_update(before, request):
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    for backend in backends:
        backend.fp32_precision = "none"
    request.addfinalizer(lambda: setattr(torch.backends, "fp32_precision", "none"))
    torch.backends.fp32_precision = before
    layer = nn.Linear(32, 32)
    optimizer = Flora(layer, rank=4)
    layer(torch.randn(8, 32)).sum().backward()
    optimizer.step()
    assert [backend.fp32_precision for backend in backends] == [before] * 2
    torch.backends.fp32_precision = "ieee"
    assert [backend.fp32_precision for backend in backends] == ["ieee"] * 2
