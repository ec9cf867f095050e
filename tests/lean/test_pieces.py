"""Eager attention in blocks of queries, and recurrent layers in segments. The oracle is the unmodified model."""

import copy
import sys

import pytest
import torch

from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.lean import eager_attention, recurrent
from tests import tiny
from tests.lean.parity import assert_trains_as_original, kept_bytes, lean

pytestmark = pytest.mark.usefixtures("small_pieces")


def rows(tokens=23, padding=None):
    ids = torch.randint(3, tiny.VOCAB, (2, tokens), generator=torch.Generator().manual_seed(0))
    if padding is None:
        return {"input_ids": ids, "labels": ids}
    mask = torch.arange(tokens) < torch.tensor([[tokens], [tokens - 7]])
    mask = mask.flip(1) if padding == "left" else mask
    return {"input_ids": ids, "attention_mask": mask.long(), "labels": ids.where(mask & mask.roll(1, 1), -100)}


def lean_warnings(caplog):
    return [record.message for record in caplog.records if record.name == "flora_hf"]


@pytest.mark.parametrize("name", ["gpt_oss", "gemma2", "qwen3_5_text", "nemotron_h"])
@pytest.mark.parametrize(("padding", "checkpointing"), [(None, False), ("left", True), ("right", False)])
def test_pieces_give_the_originals_loss_and_gradients(name, padding, checkpointing, caplog):
    model = tiny.build_family(name)
    if checkpointing:
        enable_checkpointing(model)
    assert_trains_as_original(model, rows(padding=padding))
    assert all("runs its reference code" in text for text in lean_warnings(caplog))


@pytest.mark.parametrize("name", ["gemma2", "qwen3_5_text"])
@pytest.mark.parametrize("precision", ["bf16", "cuda bf16", "cuda fp16"])
def test_pieces_in_16_bits(name, precision, caplog):
    assert_trains_as_original(tiny.build_family(name), rows(), precision)
    assert all("runs its reference code" in text for text in lean_warnings(caplog))


@pytest.mark.parametrize("name", ["gpt_oss", "qwen3_5_text", "nemotron_h"])
def test_evaluation_and_generation_are_unchanged(name):
    model, batch = tiny.build_family(name).eval(), rows(padding="left")
    del batch["labels"]

    def run():
        with torch.inference_mode():
            return model(**batch).logits, model.generate(**batch, max_new_tokens=3, do_sample=False, pad_token_id=0)

    expected = run()
    with lean(model):
        torch.testing.assert_close(run(), expected)


def test_attention_with_sinks_keeps_no_scores(monkeypatch):
    monkeypatch.setattr(eager_attention, "FEWEST_BLOCK_QUERIES", 64)
    model = tiny.build_family("gpt_oss")

    def growth():
        """The second difference, which is zero for whatever is linear in the length."""
        kept = [kept_bytes(model, lambda n=n: model(**rows(n), use_cache=False)) for n in (64, 128, 192)]
        return kept[2] - 2 * kept[1] + kept[0]

    assert growth() >= 2 * 64**2 * 4 * 8  # of 2 layers, rows and heads, in fp32
    with lean(model) as summary:
        assert growth() == 0
    assert "2 eager attention layers" in summary


def test_a_block_of_queries_skips_the_keys_that_it_cannot_see(monkeypatch):
    model, seen = tiny.build_family("gpt_oss"), []
    file = sys.modules[type(model).__module__]
    repeat = file.repeat_kv
    with lean(model), torch.no_grad():
        model(**rows(12))  # the first call also checks a sample
        monkeypatch.setattr(file, "repeat_kv", lambda keys, groups: seen.append(keys.shape[2]) or repeat(keys, groups))
        model(**rows(12))
    assert seen[::2] == [4, 6, 6, 4, 8, 12]  # a window of 3, and then full attention


@pytest.mark.parametrize("name", ["qwen3_5_text", "nemotron_h"])
def test_a_recurrent_layer_keeps_far_less(name, monkeypatch, caplog):
    monkeypatch.setattr(recurrent, "SEGMENT_TOKENS", 64)
    model = tiny.build_family(name)
    layer = next(module for module in model.modules() if recurrent.LeanRecurrent.covers(module))
    hidden = torch.randn(1, 128, 24, requires_grad=True)
    original = kept_bytes(model, lambda: layer(hidden))
    with lean(model) as summary:
        layer(hidden)
        assert kept_bytes(model, lambda: layer(hidden)) < 0.4 * original
    assert "1 recurrent layer, 1 gated norm" in summary
    (warning,) = lean_warnings(caplog)
    assert "flash-linear-attention" in warning


def test_attention_weights_that_are_asked_for_are_returned(caplog):
    model = tiny.build_family("gpt_oss")
    expected = model(**rows(), output_attentions=True).attentions
    with lean(model):
        torch.testing.assert_close(model(**rows(), output_attentions=True).attentions, expected)
    (warning,) = lean_warnings(caplog)
    assert "is asked for its weights, so it forms all its scores" in warning


def test_attention_that_depends_on_a_querys_place_in_the_call_is_left_alone(monkeypatch, caplog):
    model = tiny.build_family("gpt_oss")
    file = sys.modules[type(model).__module__]
    attend = file.eager_attention_forward

    def with_growing_queries(module, query, *args, **options):
        return attend(module, query * torch.arange(query.shape[2]).unsqueeze(1), *args, **options)

    monkeypatch.setattr(file, "eager_attention_forward", with_growing_queries)
    assert_trains_as_original(model, rows())
    assert "gives another result for blocks of queries" in caplog.text
    assert file.eager_attention_forward is with_growing_queries


class Kernel(torch.autograd.Function):
    @staticmethod
    def forward(ctx, values):
        return values.cumsum(1)

    @staticmethod
    def backward(ctx, deltas):
        return deltas.flip(1).cumsum(1).flip(1)


@pytest.mark.parametrize("is_kernel", [True, False])
def test_a_kernel_stays_and_so_does_a_scan_that_ignores_its_state(is_kernel, monkeypatch, caplog):
    model, lengths = tiny.build_family("qwen3_5_text"), []

    def scan(query, key, value, g, beta, initial_state=None, output_final_state=False, **options):
        lengths.append(value.shape[1])
        return Kernel.apply(value) if is_kernel else value.cumsum(1), value[:, -1]

    monkeypatch.setattr(sys.modules[type(model).__module__], "torch_chunk_gated_delta_rule", scan)
    assert_trains_as_original(copy.deepcopy(model), rows())
    assert lengths[-2:] == [23, 23]
    assert ["cannot run Qwen3_5GatedDeltaNet in segments" in text for text in lean_warnings(caplog)] == [True] * (
        not is_kernel
    )
