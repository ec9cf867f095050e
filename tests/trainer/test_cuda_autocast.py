"""Layers under the planner's imitation of CUDA's autocast, in bf16 and fp16. The oracle is plain autograd."""

from collections import Counter
from contextlib import nullcontext

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from flora_hf import Flora
from flora_hf.compat.cuda_autocast import imitating_cuda_autocast
from tests import tiny
from tests.lean.parity import assert_trains_as_original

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


@pytest.mark.parametrize("name", ["llama", "gpt2", "gemma2", "gpt_oss", "qwen3_5_text"])
def test_sketches_of_bf16_weights_under_fp16_are_those_of_plain_autograd(name, small_pieces):
    every_expert = {"num_experts_per_tok": 4} if name == "gpt_oss" else {}  # so that rounding changes no routing
    model = tiny.build_family(name, **every_expert) if name in tiny.FAMILIES else tiny.build(name)
    assert_trains_as_original(model, tiny.batch(), "T4")
