import pytest
import torch

from flora_hf import Flora, FloraConfig
from flora_hf.compat.transformers import enable_checkpointing
from tests import tiny
from tests.gpu import needs_cuda
from tests.gpu.parity import ALIGNED, PRECISIONS, assert_sketches_are_autograds
from tests.optim import fused_parity

pytestmark = needs_cuda


@pytest.mark.parametrize("options", ["rank=5,embeddings=true", "rank=5,projection=gaussian,beta1=0.9,kappa=2"])
def test_gpu_run_matches_the_cpu(options):
    models = [tiny.build(dtype=torch.float64), tiny.build(dtype=torch.float64).to("cuda")]
    for model in models:
        optimizer = Flora(model, 1e-2, config=FloraConfig.from_optim_args(options))
        for seed in range(4):
            model(**{key: value.to(model.device) for key, value in tiny.batch(seed=seed).items()}).loss.backward()
            optimizer.step()
            optimizer.zero_grad()
    tiny.assert_same(models[0], models[1].cpu(), 1e-4)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_sketches_of_each_family_equal_projected_autograd_gradients(family, precision):
    assert_sketches_are_autograds(tiny.build_family(family, **ALIGNED), 40, precision)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("checkpointing", [False, True])
def test_sketches_of_long_rows_equal_projected_autograd_gradients(checkpointing, precision):
    model = tiny.build(**ALIGNED)
    if checkpointing:
        enable_checkpointing(model)
    assert_sketches_are_autograds(model, 1100, precision)


def test_forward_and_backward_never_wait_for_the_device():
    layers = torch.nn.Sequential(torch.nn.Embedding(64, 64), torch.nn.Linear(64, 64)).cuda()
    _optimizer, ids = Flora(layers, rank=8, embeddings=True), torch.zeros(8, dtype=torch.long, device="cuda")
    torch.cuda.set_sync_debug_mode("error")
    try:
        layers(ids).sum().backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert layers[1].weight.grad.sketch.is_cuda


@pytest.mark.parametrize("decay", [0, 0.1])
@pytest.mark.parametrize(("name", "options"), fused_parity.CASES)
def test_the_fused_update_gives_the_bits_of_the_plain_one(name, options, decay):
    pytest.importorskip("triton")
    fused_parity.assert_gives_the_plain_bits(name, options, decay, "cuda")
