"""Fixtures that keep one test's global state from the next."""

import atexit
import gc
import logging
import os

import pytest
import torch
from accelerate.state import AcceleratorState, GradientState

from flora_hf.layers import attachment


@pytest.fixture(autouse=True)
def detach_optimizers():
    """An attached optimizer has patches outside its model too, such as the one in TRL."""
    yield
    for left in list(attachment._live):
        left.discard()


@pytest.fixture(autouse=True)
def clean_global_state():
    torch.manual_seed(0)
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()
    os.environ.pop("ACCELERATE_MIXED_PRECISION", None)


@pytest.fixture(autouse=True)
def freeze_older_objects():
    """Each Trainer's run collects garbage, which would otherwise walk all that was imported or cached."""
    gc.collect()
    gc.freeze()


atexit.register(gc.unfreeze)  # Triton would report its frozen objects as leaks


@pytest.fixture(autouse=True)
def restore_logger():
    """Undo what the `flora-hf` command did to the package's logger, in an earlier test or in a shared fixture."""
    logger = logging.getLogger("flora_hf")
    logger.handlers, logger.propagate = [], True
    logging.getLogger("transformers").setLevel(logging.WARNING)  # a Trainer's `log_level` outlasts it
