"""Compares sketches on the GPU with the projected gradients of an unmodified copy."""

import copy

import torch

from flora_hf import Flora
from tests import tiny
from tests.lean import parity

# The weights' dtype, autocast's, and the error allowed beside the norm of a gradient.
PRECISIONS = {
    "fp32": (torch.float32, None, 1e-3),
    "bf16": (torch.bfloat16, None, 8e-2),
    "bf16 autocast": (torch.float32, torch.bfloat16, 8e-2),
    "T4": (torch.bfloat16, torch.float16, 8e-2),
}
ALIGNED = {"hidden_size": 32, "intermediate_size": 48, "head_dim": 16}  # as CUDA's fused kernels need


def assert_sketches_are_autograds(model, tokens, precision):
    dtype, autocast, tolerance = PRECISIONS[precision]
    original = copy.deepcopy(parity.varied(model).to("cuda", dtype))
    optimizer = Flora(model, rank=8, embeddings=True, chunked_loss=True)
    ids = torch.randint(3, tiny.VOCAB, (2, tokens), device="cuda")
    for each in (model, original):
        with torch.autocast("cuda", autocast, enabled=autocast is not None):
            loss = each(input_ids=ids, labels=ids, use_cache=False).loss
        (loss * 64).backward()
    parity.assert_sketches_match(optimizer, model, original, tolerance, floor=1e-2)
    optimizer.step()
    assert all(weight.isfinite().all() for weight in model.parameters())
