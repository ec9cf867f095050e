"""What a checkpoint's second pass need not compute."""

from functools import partial

import pytest
import torch
from torch.utils.checkpoint import create_selective_checkpoint_contexts

from flora_hf import Flora
from flora_hf.compat.transformers import enable_checkpointing
from tests import shallow, tiny
from tests.lean.parity import Work, assert_trains_as_original, loss_of

DROPOUT = {"gpt2": {"resid_pdrop": 0.3}, "t5": {"dropout_rate": 0.3}, "llama": {}}
TOKENS = 2 * tiny.LENGTH


def multiply_adds(name, checkpointing, **options):
    model = tiny.build(name, **DROPOUT[name])
    if checkpointing:
        enable_checkpointing(model)
    _optimizer = Flora(model, rank=5, **options)
    with Work() as work:
        loss_of(model, tiny.batch())
    return work.multiply_adds


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "needed"),
    [
        ("gpt2", 2 * (4 * 24 * 24 + 24 * 96)),
        ("t5", 6 * 4 * 24 * 24 + 4 * 24 * 40),  # two of the four blocks have a second attention
        ("llama", 2 * (3 * 24 * 24 + 2 * 24 * 40)),
    ],
)
@pytest.mark.parametrize("projection", ["fold", "gaussian"])
def test_a_checkpoint_repeats_neither_a_blocks_last_product_nor_a_projection(name, needed, projection):
    extra = multiply_adds(name, True, projection=projection) - multiply_adds(name, False, projection=projection)
    assert extra == TOKENS * needed


def test_tiles_cost_two_products_and_inside_a_checkpoint_nothing(request):
    untiled = [multiply_adds("llama", checkpointing) for checkpointing in (False, True)]
    request.getfixturevalue("small_tiles")
    tiled = [multiply_adds("llama", checkpointing) for checkpointing in (False, True)]
    assert tiled == [untiled[0] + TOKENS * 2 * 2 * 24 * 40, untiled[1]]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["gpt2", "t5"])
@pytest.mark.parametrize("precision", ["fp32", "cuda bf16"])
def test_the_closing_dropout_draws_the_same_mask_again_and_leaves_the_random_stream(name, precision):
    model = shallow.build(name, **DROPOUT[name])
    enable_checkpointing(model)
    assert_trains_as_original(model, tiny.batch(), precision)
    loss_of(model, tiny.batch())
    expected = torch.get_rng_state()
    _optimizer = Flora(model, rank=5)
    loss_of(model, tiny.batch())
    assert torch.equal(torch.get_rng_state(), expected)


def test_a_selective_checkpoint_sees_the_same_products_in_both_passes():
    model = tiny.build()
    contexts = partial(create_selective_checkpoint_contexts, [torch.ops.aten.mm.default])
    enable_checkpointing(model, {"use_reentrant": False, "context_fn": contexts})
    assert_trains_as_original(model, tiny.batch(), projection="gaussian")
