import copy

import pytest
import torch

from flora_hf import Flora
from flora_hf.compat.transformers import enable_checkpointing
from tests import tiny
from tests.gpu import measures, needs_cuda, needs_imitation
from tests.gpu.parity import ALIGNED, assert_sketches_are_autograds

pytestmark = needs_cuda


@needs_imitation
@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize(
    ("gpu", "dtype", "waits"),
    [((7, 5), torch.bfloat16, 1), ((8, 9), torch.bfloat16, 1), ((12, 0), torch.bfloat16, 1),
     ((9, 0), torch.float32, 1), ((9, 0), torch.bfloat16, 0)],
)  # fmt: skip
def test_a_layer_waits_once_unless_the_gpu_has_a_grouped_kernel(gpu, dtype, waits, checkpointing, capability):
    capability(*gpu)
    assert measures.waits_in_a_layer_of_experts(checkpointing, dtype) == waits


@needs_imitation
def test_the_grouped_kernel_gives_the_sketches_of_autograd_also_for_unused_experts(capability):
    capability(9, 0)
    assert_sketches_are_autograds(
        tiny.build_family("qwen3_moe", num_experts=64, moe_intermediate_size=16, **ALIGNED), 9, "bf16"
    )


def test_recomputation_finds_its_own_routing_among_several_forward_passes():
    model = tiny.build_family("qwen3_moe", **ALIGNED).cuda()
    enable_checkpointing(model)
    original, optimizer = copy.deepcopy(model), Flora(model, rank=4)
    for each in (model, original):
        first, second = (each(**measures.batch(seed=seed), use_cache=False).loss for seed in (1, 2))
        first.backward(retain_graph=True)
        del second
        first.backward()
        del first
        each(**measures.batch(seed=3), use_cache=False).loss.backward()
    for weight, twin in zip(model.parameters(), original.parameters(), strict=True):
        sketch = tiny.sketch_of(optimizer, weight)
        torch.testing.assert_close(sketch.stored, sketch.compress(twin.grad), rtol=1e-3, atol=1e-5)
