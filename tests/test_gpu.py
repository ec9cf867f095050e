import pytest
import torch

from flora_hf import Flora, FloraConfig
from tests import tiny

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.parametrize("options", ["rank=5,embeddings=true", "rank=5,projection=gaussian,beta1=0.9,kappa=2"])
def test_gpu_run_matches_the_cpu(options):
    models = [tiny.build(dtype=torch.float64), tiny.build(dtype=torch.float64).cuda()]
    for model in models:
        optimizer = Flora(model, 1e-2, config=FloraConfig.from_optim_args(options))
        for seed in range(4):
            model(**{key: value.to(model.device) for key, value in tiny.batch(seed=seed).items()}).loss.backward()
            optimizer.step()
            optimizer.zero_grad()
    tiny.assert_same(models[0], models[1].cpu(), 1e-4)


@pytest.mark.parametrize("precision", ["fp16", "bf16"])
def test_mixed_precision_learns(precision, tmp_path):
    run = tiny.trainer(tmp_path, use_cpu=False, max_steps=30, **{precision: True})
    run.train()
    losses = tiny.logged(run, "loss")
    assert losses[-1] < 0.9 * losses[0]


def test_forward_and_backward_never_wait_for_the_device():
    layers = torch.nn.Sequential(torch.nn.Embedding(64, 64), torch.nn.Linear(64, 64)).cuda()
    _optimizer, ids = Flora(layers, rank=8, embeddings=True), torch.zeros(8, dtype=torch.long, device="cuda")
    torch.cuda.set_sync_debug_mode("error")
    try:
        layers(ids).sum().backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert layers[1].weight.grad.sketch.is_cuda
