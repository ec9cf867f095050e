import copy

import pytest
import torch
from torch import nn
from transformers.models.cohere.modeling_cohere import CohereLayerNorm
from transformers.models.gemma.modeling_gemma import GemmaRMSNorm
from transformers.models.llama.modeling_llama import LlamaRMSNorm
from transformers.models.llama4.modeling_llama4 import Llama4TextL2Norm
from transformers.models.t5.modeling_t5 import T5LayerNorm

from flora_hf.lean import norm
from tests.lean.parity import kept_bytes, lean, varied

NORMS = {
    "llama": lambda: LlamaRMSNorm(16, eps=0.01),
    "gemma": lambda: GemmaRMSNorm(16),
    "t5": lambda: T5LayerNorm(16),
    "no weight": Llama4TextL2Norm,
}


def value_and_gradients(module, inputs):
    outputs = module(inputs)
    return outputs, torch.autograd.grad(outputs.float().sin().sum(), [inputs, *module.parameters()])


@pytest.mark.parametrize("name", NORMS)
@pytest.mark.parametrize("weight_dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    ("dtype", "piece"), [(torch.float32, 2**23), (torch.bfloat16, 2**23), (torch.bfloat16, 2 * 3 * 16 * 2)]
)
def test_a_norm_gives_the_same_bits_and_gradients_and_keeps_only_its_input(
    name, weight_dtype, dtype, piece, monkeypatch
):
    monkeypatch.setattr(norm, "PIECE_ENTRIES", piece)
    module = varied(NORMS[name]()).to(weight_dtype)
    inputs = (torch.randn(2, 7, 3, 16) + 0.5).to(dtype).transpose(1, 2).requires_grad_()
    expected = value_and_gradients(module, inputs)
    with lean(module):
        actual = value_and_gradients(module, inputs)
        assert kept_bytes(module, lambda: module(inputs)) == inputs.nbytes
    assert torch.equal(actual[0], expected[0])
    for ours, original in zip(actual[1], expected[1], strict=True):
        assert (ours - original).norm() <= (1e-6 if dtype == weight_dtype == torch.float32 else 1e-2) * original.norm()


class OddNorm(LlamaRMSNorm):
    def __init__(self, forward):
        super().__init__(16)
        self.odd = forward

    def forward(self, x):
        return self.odd(x, super().forward)


ODDITIES = {
    "clamped": lambda x, rms: rms(x.clamp(-50, 50)),
    "scaled": lambda x, rms: rms(x) * 1.001,
    "another epsilon": lambda x, rms: rms(x * 2),
    "in groups": lambda x, rms: torch.cat([rms(half.tile(2))[..., :8] for half in x.chunk(2, -1)], -1),
    "another gradient": lambda x, rms: rms(x * 0.5 + x.detach() * 0.5),
    "dropout": lambda x, rms: nn.functional.dropout(rms(x), 0.1),
}


@pytest.mark.parametrize("module", [CohereLayerNorm(16), *map(OddNorm, ODDITIES.values())], ids=["centred", *ODDITIES])
def test_a_norm_that_differs_keeps_its_forward(module):
    with lean(module) as text:
        assert text == f"Lean: no module. Unchanged: 1 {type(module).__name__} (not a plain RMSNorm)."
        assert "forward" not in vars(module)


def test_a_copy_of_a_lean_norm_is_plain():
    module = LlamaRMSNorm(16)
    with lean(module):
        twin = copy.deepcopy(module)
    assert twin.forward.__func__ is LlamaRMSNorm.forward
    assert twin.forward.__self__ is twin
