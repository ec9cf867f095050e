"""The models of `tiny.py` with a single block, for tests that a second block would only make slower."""

import torch

from tests import tiny

_DEPTH = {"gpt2": "n_layer", "t5": "num_layers"}


def one_block(name):
    return {_DEPTH.get(name, "num_hidden_layers"): 1}


def build(name="llama", dtype=torch.float32, seed=0, **overrides):
    return tiny.build(name, dtype, seed, **{**one_block(name), **overrides})
