"""Layers and the Trainer under an imitation of CUDA's autocast, in bf16 and fp16. The oracle is plain autograd."""

from collections import Counter
from contextlib import nullcontext

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from flora_hf import Flora
from flora_hf.compat.cuda_autocast import imitating_cuda_autocast
from tests import tiny

DTYPES = [torch.bfloat16, torch.float16]
OPTIONS = [{"embeddings": True}, {"projection": "gaussian"}]
# Each architecture meets both dtypes and both options. Which of them go together alternates.
CASES = [
    (name, options, DTYPES[(row + column) % 2])
    for row, name in enumerate(tiny.ARCHITECTURES)
    for column, options in enumerate(OPTIONS)
]


@pytest.fixture(autouse=True, scope="module")
def _as_on_cuda():
    with imitating_cuda_autocast():
        yield


class Products(TorchDispatchMode):
    """Counts multiply-adds by dtype."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if any(kind is not torch.Tensor for kind in types):
            return NotImplemented
        name = op.overloadpacket.__name__.rstrip("_")
        if name in ("mm", "bmm", "addmm", "baddbmm"):
            left, right = args[:2] if name in ("mm", "bmm") else args[1:3]
            self.counts[left.dtype] += left.numel() * right.shape[-1]
        return op(*args, **(kwargs or {}))


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("name", "options", "dtype"), CASES, ids=str)
def test_sketches_equal_projected_gradients_and_the_products_are_in_16_bits(name, options, dtype):
    plain, model = tiny.build(name), tiny.build(name)
    optimizer = Flora(model, rank=5, chunked_loss=True, **options)
    for each, counting in ((plain, nullcontext()), (model, products := Products())):
        with counting:
            with torch.autocast("cpu", dtype):
                loss = each(**tiny.batch(name)).loss
            (loss * 256).backward()
    assert products.counts[dtype] >= 0.9 * products.counts.total()
    sketches = [tiny.sketch_of(optimizer, weight) for weight in model.parameters() if weight.requires_grad]
    gradients = [weight.grad for weight in plain.parameters() if weight.requires_grad]
    noise = 1e-3 * max(gradient.norm() for gradient in gradients)  # a key's bias has a gradient of pure noise
    for sketch, gradient in zip(sketches, gradients, strict=True):
        expected = sketch.spec.layout.matrix(gradient)
        if sketch.compressed:
            expected = expected @ tiny.matrix_of(sketch.projection, torch.float32).T
        assert (sketch.open() - expected).norm() <= 6 * torch.finfo(dtype).eps * expected.norm() + noise, (
            sketch.spec.name
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("llama", {"optim_args": "rank=5"}),
        ("llama", {"optim_args": "rank=5,embeddings=true,beta1=0.9,kappa=2", "activation_checkpointing": True}),
        ("gpt2", {"optim_args": "rank=5,embeddings=true,projection=gaussian,update=adafactor"}),
        ("t5", {"optim_args": "rank=5,embeddings=true"}),
    ],
    ids=str,
)
def test_the_trainer_follows_a_run_in_fp32(name, options, tmp_path):
    exact = tiny.trainer(tmp_path, tiny.build(name), learning_rate=2e-3, **options)
    exact.train()
    for dtype in DTYPES:
        assert_follows(exact, name, options, dtype, tmp_path)
        exact.accelerator.state._reset_state(True)


def assert_follows(exact, name, options, dtype, tmp_path):
    run = tiny.trainer(tmp_path, tiny.build(name), learning_rate=2e-3, **options)
    # accelerate offers no fp16 on the CPU, so both precisions get by hand what it sets up for a GPU.
    run.accelerator.native_amp = True
    run.accelerator.scaler = torch.amp.GradScaler("cpu", 256.0) if dtype == torch.float16 else None
    run.compute_loss_context_manager = lambda: torch.autocast("cpu", dtype)
    run.accelerator.prepare_model = lambda model, **_: model
    run.accelerator.state._mixed_precision = "fp16" if dtype == torch.float16 else "bf16"
    with Products() as products:
        run.train()
    assert products.counts[dtype] > products.counts.total() / 2  # the update itself is in fp32
    assert tiny.logged(run, "flora_skipped_updates") == [0, 0, 0]
    assert tiny.logged(run, "grad_norm") == pytest.approx(tiny.logged(exact, "grad_norm"), rel=0.05)
    start, moved, expected = (
        torch.nn.utils.parameters_to_vector(m.parameters()) for m in (tiny.build(name), run.model, exact.model)
    )
    assert torch.cosine_similarity(moved - start, expected - start, 0) > 0.95
