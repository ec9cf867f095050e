"""Training uses no operation or dtype that MPS lacks."""

import pytest
import torch

from flora_hf import Flora, FloraConfig
from flora_hf.compat.tensors import TorchDispatchMode, tree_leaves
from flora_hf.optim import rows
from tests import tiny


class Unsupported(TorchDispatchMode):
    """Collects what MPS refuses: float64, and before macOS 15 a scattered minimum or maximum of int64."""

    def __init__(self):
        super().__init__()
        self.found, self.seen = set(), set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result, name = operation(*args, **kwargs or {}), operation.__name__
        dtypes = {leaf.dtype for leaf in tree_leaves(result) if torch.is_tensor(leaf)}
        self.seen.add(name.partition(".")[0])
        if torch.float64 in dtypes or (name.startswith("scatter_reduce") and torch.int64 in dtypes):
            self.found.add(name)
        return result


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ("rank=5", torch.bfloat16),
        ("rank=5,relative_lr=1e-2", torch.bfloat16),
        ("rank=5,embeddings=true,beta1=0.9,kappa=1", torch.float32),
        ("rank=5,update=adafactor,projection=gaussian,scale_parameter=true", torch.float16),
    ],
)
def test_steps_use_only_what_mps_has(options, dtype, monkeypatch):
    monkeypatch.setattr(rows, "SMALLEST_ENTRIES", 0)
    model = tiny.build(dtype=dtype, vocab_size=512, tie_word_embeddings=False)
    optimizer = Flora(model, 1e-2, config=FloraConfig.from_optim_args(options))
    with Unsupported() as operations:
        for seed in range(2):
            model(**tiny.batch(seed=seed)).loss.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            optimizer.zero_grad()
    assert operations.found == set()
    assert "scatter_reduce_" in operations.seen or "embeddings=true" in options
