"""What the server of `processes.py` imports before it forks."""

import gc

import pytest  # noqa: F401
from transformers import GPT2LMHeadModel, LlamaForCausalLM, MixtralForCausalLM, Trainer  # noqa: F401

import tests.placement.worker  # noqa: F401

gc.freeze()  # as in conftest.py
