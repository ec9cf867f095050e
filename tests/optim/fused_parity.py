"""Compares the fused update with the plain one, on any device."""

from unittest import mock

import torch

from flora_hf import Flora, FloraConfig
from flora_hf.optim import rows
from flora_hf.optim.fused import update as fused
from tests import tiny

# Between them: short last blocks, transposed weights, both kinds of stacked experts, and an embedding's rows.
CASES = [
    ("llama", "rank=5"),
    ("llama", "rank=8,embeddings=true,scale_parameter=true"),
    ("llama", "rank=5,update=adafactor,beta1=0.9"),
    ("llama", "rank=5,layerwise=true"),
    ("gpt2", "rank=5"),
    ("gpt2", "rank=full"),
    ("gpt2", "rank=5,relative_lr=1e-2"),
    ("mixtral", "rank=5,relative_lr=1e-2"),
    ("mixtral", "rank=5"),
    ("mixtral", "rank=5,update=adafactor"),
]


def trained(name, options, decay, device, smallest_fused):
    model = tiny.build(name, torch.bfloat16).to(device)
    optimizer = Flora(model, 1e-2, weight_decay=decay, config=FloraConfig.from_optim_args(options))
    with mock.patch.object(fused, "SMALLEST_ENTRIES", smallest_fused), mock.patch.object(rows, "SMALLEST_ENTRIES", 0):
        for seed in range(3):
            model(**{key: value.to(device) for key, value in tiny.batch(seed=seed).items()}).loss.backward()
            optimizer.step()
            optimizer.zero_grad()
    return model


def assert_gives_the_plain_bits(name, options, decay, device):
    plain = trained(name, options, decay, device, smallest_fused=2**40)
    assert fused.checked_kernel(plain.device)
    with mock.patch.object(fused.Change, "apply", side_effect=AssertionError("a weight took the plain path")):
        tiny.assert_same(trained(name, options, decay, device, smallest_fused=1), plain)
