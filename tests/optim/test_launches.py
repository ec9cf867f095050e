"""On a GPU each operation is a launch of some microseconds, whatever its size. These count them without values."""

from collections import Counter

import pytest
import torch
import transformers as hf
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from flora_hf import Flora
from flora_hf.compat.cuda_autocast import imitating_cuda_autocast
from flora_hf.optim.projections import draw
from tests import tiny


class Launches(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op is torch.ops.aten._local_scalar_dense.default:
            return 1
        self.counts[op.overloadpacket.__name__] += op.namespace == "aten" and not op.is_view
        return op(*args, **(kwargs or {}))


@pytest.mark.slow
@pytest.mark.parametrize(("width", "inner", "shared"), [(1536, 8960, 256), (4096, 14336, 1024)])
def test_an_update_of_bf16_blocks_takes_at_most_40_operations_a_matrix(width, inner, shared):
    sizes = {"hidden_size": width, "intermediate_size": inner, "num_key_value_heads": shared // 128}
    config = hf.LlamaConfig(num_hidden_layers=4, num_attention_heads=width // 128, **sizes)
    with torch.device("meta"):
        blocks = hf.LlamaModel(config).layers.bfloat16()
    with FakeTensorMode(allow_non_fake_inputs=True):
        optimizer = Flora(blocks.to_empty(device="cpu"))
        for _ in range(2):  # the first update also creates the state
            for weight in blocks.parameters():
                tiny.sketch_of(optimizer, weight).open()
            with Launches() as launches:
                optimizer.step()
    assert 10 < launches.counts.total() / (4 * 7) <= 40, launches.counts


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("kind", ["fold", "gaussian"])
def test_a_projected_input_keeps_its_precision_under_cudas_autocast(kind, dtype):
    with imitating_cuda_autocast(), torch.autocast("cpu", dtype):
        assert draw(kind, 30, 4, "key", torch.device("cpu")).compress(torch.ones(3, 30, dtype=dtype)).dtype == dtype
