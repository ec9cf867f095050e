"""A saved model has its base's config and tokenizer files, with only what the run changed."""

import json

import pytest
import torch
import transformers as hf

from flora_hf.app.models.published import keep_published
from tests import tiny, toy_chat


def read(path):
    return json.loads(path.read_bytes())


@pytest.fixture
def base(tmp_path):
    """As transformers 4 wrote it."""
    folder, tokenizer = tmp_path / "base", toy_chat.tokenizer()
    tiny.build(dtype=torch.bfloat16, vocab_size=len(tokenizer)).save_pretrained(folder)
    tokenizer.save_pretrained(folder, save_jinja_files=False)
    config = {
        key: value for key, value in read(folder / "config.json").items() if key not in ("dtype", "rope_parameters")
    }
    (folder / "config.json").write_text(json.dumps(config | {"torch_dtype": "bfloat16", "rope_theta": 123.0}))
    listed = {token.pop("id"): token for token in read(folder / "tokenizer.json")["added_tokens"]}
    own = read(folder / "tokenizer_config.json") | {"added_tokens_decoder": listed}
    (folder / "tokenizer_config.json").write_text(json.dumps(own))
    (folder / "special_tokens_map.json").write_text(json.dumps({"eos_token": tokenizer.eos_token}))
    return folder


def save(base, change):
    model, tokenizer = hf.AutoModelForCausalLM.from_pretrained(base), hf.AutoTokenizer.from_pretrained(base)
    change(model, tokenizer)
    model.save_pretrained(folder := base.with_name("run"))
    tokenizer.save_pretrained(folder)
    keep_published(str(base), folder)
    return folder


def test_without_a_change_the_files_are_the_published_ones(base):
    folder = save(base, lambda model, _: setattr(model.config, "use_cache", False))
    assert read(folder / "config.json") == read(base / "config.json")
    for name in ("tokenizer.json", "tokenizer_config.json", "special_tokens_map.json"):
        assert (folder / name).read_bytes() == (base / name).read_bytes()


def test_new_tokens_a_template_and_a_dtype_reach_the_published_keys(base):
    def change(model, tokenizer):
        tokenizer.add_special_tokens({"extra_special_tokens": ["<plan>"], "eos_token": "<stop>"}, False)
        tokenizer.chat_template = "{{ 'mine' }}"
        model.float().resize_token_embeddings(len(tokenizer), mean_resizing=False)

    folder = save(base, change)
    tokenizer, config = hf.AutoTokenizer.from_pretrained(folder), read(folder / "config.json")
    changes = {"dtype": "float32", "torch_dtype": "float32", "vocab_size": len(tokenizer)}
    assert config == read(base / "config.json") | changes
    own, (plan,) = read(folder / "tokenizer_config.json"), tokenizer.encode("<plan>")
    assert own["added_tokens_decoder"][str(plan)]["content"] == "<plan>"
    assert own["chat_template"] == tokenizer.chat_template == "{{ 'mine' }}"
    assert read(folder / "special_tokens_map.json")["eos_token"] == tokenizer.eos_token == "<stop>"


def test_a_changed_rope_base_leaves_no_old_value_behind(base):
    folder = save(base, lambda model, _: model.config.rope_parameters.update(rope_theta=7.0))
    config = read(folder / "config.json")
    assert ("rope_theta" in config, config["rope_parameters"]["rope_theta"]) == (False, 7.0)
