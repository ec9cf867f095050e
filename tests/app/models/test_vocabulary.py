"""New tokens, and tokens that the tokenizer has but the model lacks."""

import json

import pytest
import torch
import transformers as hf

from flora_hf.app.models.vocabulary import grow_vocabulary
from flora_hf.app.tasks.chat.task import Chat, ChatOptions
from flora_hf.placement.offload.discovery import find_offloaded
from tests import tiny, toy_chat
from tests.app.models import checkpoints
from tests.app.models.checkpoints import edit_json, reply_loss, train, weights_in

ROWS = [(f"<ask>{asked}", f"<plan>{reply}") for asked, reply in toy_chat.pairs(4)]
FLAGS = ["--special_tokens", "<ask>", "<plan>,<unused>"]
KNOWN = len(toy_chat.tokenizer())


@pytest.mark.parametrize("offloaded", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("tied", [False, True])
def test_new_tokens_are_single_tokens_whose_rows_train(tied, offloaded, tmp_path, monkeypatch):
    base = toy_chat.save_model(tmp_path / "base", tie_word_embeddings=tied)
    (base / "added_tokens.json").write_text("{}")
    if offloaded:
        checkpoints.offload_everything(monkeypatch)
    checkpoints.interrupt(base, output := tmp_path / "run", *FLAGS, rows=ROWS)
    results = train(base, output, *FLAGS, rows=ROWS)
    words, model = hf.AutoTokenizer.from_pretrained(output), hf.AutoModelForCausalLM.from_pretrained(output)
    assert words("<ask><plan><unused>")["input_ids"] == [KNOWN, KNOWN + 1, KNOWN + 2]
    assert results["eval_loss"] == pytest.approx(reply_loss(model, words, ROWS), rel=1e-4)
    assert (model.lm_head.weight is model.model.embed_tokens.weight) == tied
    for name, old in weights_in(base).items():
        if len(old) == KNOWN:
            moved = (weights_in(output)[name][KNOWN:] - old.mean(0)).abs().amax(1)
            assert moved[1] > 1e-3
            assert name == "lm_head.weight" or tied or moved[0] > 1e-3 > 1e-6 > moved[2]
    assert json.loads((output / "added_tokens.json").read_text())["<plan>"] == KNOWN + 1


@pytest.mark.parametrize("place", ["cpu", "disk"])
def test_an_offloaded_embedding_grows_where_it_is(place, tmp_path):
    from accelerate import cpu_offload, disk_offload

    model, plain = tiny.build(), tiny.build()
    cpu_offload(model, "cpu") if place == "cpu" else disk_offload(model, tmp_path, "cpu")
    for one in (model, plain):
        grow_vocabulary(one, tiny.VOCAB + 2)
    assert {entry.is_on_host for entry in find_offloaded(model)} == {place == "cpu"}
    row = torch.tensor([[3, tiny.VOCAB + 1]])
    torch.testing.assert_close(model(row).logits, plain(row).logits)


def test_replies_show_the_new_tokens_but_no_other_special_ones():
    task = Chat(ChatOptions(special_tokens=["<plan>"]), words := toy_chat.tokenizer(), hf.LlamaConfig())
    assert task.readable(words("<|im_start|><plan>red<|im_end|>")["input_ids"]) == "<plan>red"


@pytest.mark.parametrize(("use", "rows"), [("padding", KNOWN + 1), ("data", KNOWN + 1), ("none", KNOWN)])
def test_the_embedding_grows_only_if_the_run_uses_a_token_beyond_it(use, rows, tmp_path):
    base, words = toy_chat.save_model(tmp_path / "base"), toy_chat.tokenizer()
    if use == "padding":
        words.add_special_tokens({"pad_token": "<pad>"})
        edit_json(base / "config.json", pad_token_id=KNOWN)
    else:
        words.add_tokens("<plan>" if use == "data" else "<other>")
    words.save_pretrained(base)
    results = train(base, tmp_path / "run", rows=ROWS)
    model = hf.AutoModelForCausalLM.from_pretrained(tmp_path / "run")
    assert len(model.lm_head.weight) == rows
    assert results["eval_loss"] == pytest.approx(reply_loss(model, words, ROWS), rel=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"), [([*FLAGS, "--lora_rank", 2], "Drop --lora_rank"), (["--special_tokens", ","], "no token")]
)
def test_new_tokens_that_cannot_train_are_refused(flags, message, chat_model, tmp_path, refused):
    assert message in refused(checkpoints.command(chat_model, tmp_path / "run", *flags))


def test_new_tokens_are_refused_where_their_ids_stand_for_images(tmp_path, refused):
    text = {"vocab_size": KNOWN, "num_hidden_layers": 1, "pad_token_id": 0, "bos_token_id": 0, "eos_token_id": 0}
    vision = {"num_hidden_layers": 1, "num_global_layers": 1}
    hf.MllamaConfig(text_config=text, vision_config=vision).save_pretrained(base := tmp_path / "base")
    toy_chat.tokenizer().save_pretrained(base)
    assert "for images or sound" in refused(checkpoints.command(base, tmp_path / "run", *FLAGS))
