"""Packed rows, and rows with a common start, give the loss and the gradient of rows that go alone."""

from functools import partial

import pytest
import torch

from flora_hf.compat.transformers import checkpointing_option
from flora_hf.packing import attention
from tests import tiny
from tests.packing import parity

ROWS = parity.chats()
ALL_TOKENS = sum(len(row["input_ids"]) for row in ROWS)
SHARED_TOKENS = 4 * 10 + 3  # the start in four more rows, and all of one question but the token that predicts the reply
RECURRENT = ("qwen3_5_text", "lfm2", "nemotron_h")


def build(name, **options):
    return tiny.build_family(name, **options) if name in tiny.FAMILIES else tiny.build(name, **options)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize("name", ["llama", "gpt2", "opt", "qwen3", "mixtral", *sorted({*tiny.FAMILIES} - {*RECURRENT})])
def test_a_common_start_passes_through_the_model_once(name, checkpointing, tmp_path):
    shapes = parity.assert_packs_exactly(tmp_path, build(name), ROWS, 500, **{checkpointing_option(): checkpointing})
    draws_noise = name == "opt" and tiny.IS_OLDEST_TRANSFORMERS  # for LayerDrop, even if that is off
    assert shapes == [(1, ALL_TOKENS - SHARED_TOKENS * (not draws_noise))]


@pytest.mark.skipif(not tiny.hf.Gemma2ForCausalLM._supports_sdpa, reason="this transformers runs Gemma 2 only eagerly")
def test_a_start_is_shared_where_sdpa_is_given_a_cap_on_the_scores(tmp_path):
    model = build("gemma2", attn_implementation="sdpa")
    assert parity.assert_packs_exactly(tmp_path, model, ROWS, 500) == [(1, ALL_TOKENS - SHARED_TOKENS)]


@pytest.mark.parametrize("name", ["llama", "gemma2"])
def test_sharing_can_be_turned_off(name, tmp_path):
    assert parity.assert_packs_exactly(tmp_path, build(name), ROWS, 500, share_starts=False) == [(1, ALL_TOKENS)]


@pytest.mark.parametrize("tokens", [1, 30, 45])
def test_the_size_of_a_micro_batch_changes_nothing(tokens, tmp_path):
    shapes = parity.assert_packs_exactly(tmp_path, build("llama"), ROWS, tokens)
    assert len(shapes) > 1
    assert max(length for _, length in shapes) <= max(tokens, *(len(row["input_ids"]) for row in ROWS))


@pytest.mark.parametrize("window", [3, 12, 100])
def test_sliding_windows_start_afresh_in_each_row(window, tmp_path):
    model = build("qwen3", use_sliding_window=True, sliding_window=window, max_window_layers=1, initializer_range=0.3)
    assert parity.assert_packs_exactly(tmp_path, model, ROWS, 500) == [(1, ALL_TOKENS - SHARED_TOKENS)]


def test_chunks_of_attention_start_afresh_in_each_row(tmp_path):
    model = build("llama4_text", attention_chunk_size=4)
    assert parity.assert_packs_exactly(tmp_path, model, ROWS, 500) == [(1, ALL_TOKENS - SHARED_TOKENS)]


@pytest.mark.usefixtures("small_pieces")
def test_eager_attention_still_runs_in_blocks(tmp_path):
    parity.assert_packs_exactly(tmp_path, build("gpt_oss"), ROWS, 500)


@pytest.mark.parametrize("name", RECURRENT)
def test_a_recurrent_model_gets_padded_groups(name, tmp_path, caplog):
    shapes = parity.assert_packs_exactly(tmp_path, build(name), ROWS, 60, tolerance=1e-3)
    assert sum(rows for rows, _ in shapes) == len(ROWS) > len(shapes)
    assert max(rows * length for rows, length in shapes) <= 60
    assert caplog.text.count("carry state from one row into the next") == 1


def test_running_out_of_memory_in_the_probe_is_not_taken_for_a_model_that_cannot_be_packed(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("MPS backend out of memory")

    monkeypatch.setattr(attention, "_attend", fail)
    with pytest.raises(RuntimeError, match="out of memory"):
        parity.packed_trainer(tmp_path, build("llama"), ROWS, 500).train()


def test_a_model_that_counts_its_own_positions_is_not_packed(tmp_path, caplog):
    model = build("gpt2")
    model.transformer.register_forward_pre_hook(
        lambda _, args, kwargs: (args, kwargs | {"position_ids": None}), with_kwargs=True
    )
    assert parity.assert_packs_exactly(tmp_path, model, ROWS, 500)[0][0] == len(ROWS)
    assert "gives packed rows other results" in caplog.text


@pytest.mark.parametrize("floor", [20, 60])
def test_attention_that_changes_far_into_a_sequence_gets_no_packed_row_that_far(floor, tmp_path):
    model = build("llama4_text", floor_scale=floor, attn_scale=2.0, no_rope_layers=[0, 0])
    assert len(parity.assert_packs_exactly(tmp_path, model, ROWS, 500)) > 1


@pytest.mark.parametrize("kind", ["longrope", "dynamic"])
def test_a_long_row_changes_no_other_rows_rotary_frequencies(kind, tmp_path):
    factors = {"short_factor": [1.0] * 6, "long_factor": [8.0] * 6, "original_max_position_embeddings": 18}
    rope = {"rope_type": kind, "rope_theta": 100.0, "factor": 4.0} | (factors if kind == "longrope" else {})
    model = build("llama", rope_parameters=rope, max_position_embeddings=18, initializer_range=0.3)
    assert min(lengths := [len(row["input_ids"]) for row in ROWS]) < 18 < max(lengths)
    parity.assert_packs_exactly(tmp_path, model, sorted(ROWS, key=lambda row: len(row["input_ids"])), 500)


def test_rows_that_draw_dropout_share_no_start(tmp_path, caplog):
    shapes = parity.passes_of(model := build("gpt2", resid_pdrop=0.1))
    parity.packed_trainer(tmp_path, model, ROWS, 500).train()
    assert shapes == [(1, ALL_TOKENS)]
    assert "its own dropout" in caplog.text


def test_rows_that_learn_their_common_start_each_keep_it(tmp_path):
    rows = [{"input_ids": row["input_ids"], "labels": row["input_ids"]} for row in ROWS]
    assert parity.assert_packs_exactly(tmp_path, build("llama"), rows, 500) == [(1, ALL_TOKENS)]


def test_padding_on_the_left_is_removed_too(tmp_path):
    parity.assert_packs_exactly(tmp_path, build("llama"), ROWS, 40, collator=partial(parity.collate, side="left"))


def test_a_model_that_ignores_the_number_of_tokens_is_weighed_by_them(tmp_path):
    model = build("llama")
    model.accepts_loss_kwargs = False
    parity.assert_packs_exactly(tmp_path, model, ROWS, 30)


def test_16_bits_are_packed(tmp_path):
    shapes = parity.assert_packs_exactly(tmp_path, build("llama", dtype=torch.bfloat16), ROWS, 500, tolerance=0.05)
    assert shapes == [(1, ALL_TOKENS - SHARED_TOKENS)]


def test_a_row_that_shares_its_start_attends_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(attention, "BLOCK_QUERIES", 3)
    assert len(parity.assert_packs_exactly(tmp_path, tiny.build(), parity.chats(), 200)) == 1


def test_a_model_that_sees_its_padding_gets_each_row_alone(tmp_path, caplog):
    model = tiny.build()
    model.model.norm.register_forward_hook(lambda _, args, hidden: hidden + hidden.mean(1, keepdim=True))
    assert [rows for rows, _ in parity.assert_packs_exactly(tmp_path, model, parity.chats(), 200)] == [1] * 6
    assert "padding changes its results" in caplog.text
