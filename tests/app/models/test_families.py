"""The families that people train today, with what their published configs turn on, through the real commands."""

import json

import peft
import pytest
import torch
import transformers as hf

from flora_hf.compat.transformers import checkpointing_option
from tests import toy_chat, toy_pairs
from tests.app.export import runs
from tests.app.models import checkpoints
from tests.app.models.checkpoints import DELTA, EXPERTS, GEMMA4, QWEN_VIT, TEXT, VIT

_WINDOWS = {"sliding_window": 6, "layer_types": ["sliding_attention", "full_attention"]}
_SHARED_KEYS = {
    "sliding_window": 6, "num_hidden_layers": 4, "num_kv_shared_layers": 2, "final_logit_softcapping": 3.0,
    "layer_types": ["sliding_attention", "full_attention"] * 2, "use_double_wide_mlp": True, "global_head_dim": 32,
}  # fmt: skip
_GEMMA4_EXPERTS = {"enable_moe_block": True, "num_experts": 4, "top_k_experts": 2, "moe_intermediate_size": 8}
_SPARSE = DELTA | {
    "hc_count": 2, "hc_lowrank": 8, "indexer_n_heads": 2, "indexer_kv_heads": 1, "indexer_head_dim": 16,
    "indexer_budget": 8, "indexer_compress_ratio": 2,
}  # fmt: skip
_SHARED_EXPERT = EXPERTS | {"shared_expert_intermediate_size": 16}
_NGRAMS = {
    "ple_layer_ids": [1], "heads_per_ngram": 2, "ngram_vocab_size_base": 64, "make_ngram_vocab_size_divisible_by": 8,
    "split_ngram_parts": 2,
}  # fmt: skip
_LONG_ROPE = {
    "original_max_position_embeddings": 40, "max_position_embeddings": 512, "pad_token_id": 0,
    "rope_parameters": {
        "rope_type": "longrope", "rope_theta": 1e4, "short_factor": [1.0] * 8, "long_factor": [8.0] * 8,
        "original_max_position_embeddings": 40,
    },
}  # fmt: skip
_GEMMA4_VIT = checkpoints.FAMILIES["gemma4"][1]
_MUSE_VIT = VIT | {"pos_emb_height": 2, "pos_emb_width": 2}

# The model type, the options of its text model, and those of the whole if it is published with a vision tower.
FAMILIES = {
    "gemma4": ("gemma4", GEMMA4 | _SHARED_KEYS, {"vision_config": _GEMMA4_VIT}),
    "gemma4-experts": ("gemma4_text", GEMMA4 | _WINDOWS | _GEMMA4_EXPERTS | {"attention_k_eq_v": True}, None),
    "gemma4-unified": ("gemma4_unified", _SHARED_KEYS, {"vision_config": {"mm_embed_dim": 16, "output_proj_dims": 16}}),
    "qwen3.5": ("qwen3_5", DELTA, {"vision_config": QWEN_VIT}),
    "qwen3.5-experts": ("qwen3_5_moe", DELTA | _SHARED_EXPERT, {"vision_config": QWEN_VIT}),
    "qwen4": ("qwen4", _SPARSE, {"vision_config": QWEN_VIT}),
    "qwen4-experts": ("qwen4_moe", _SPARSE | _SHARED_EXPERT | _NGRAMS, {"vision_config": QWEN_VIT}),
    "qwen4-exp": ("qwen4_exp", _SPARSE | _SHARED_EXPERT | _NGRAMS, {"vision_config": QWEN_VIT}),
    "lfm3": (
        "lfm3",
        _WINDOWS | {"num_hidden_layers": 3, "layer_types": ["conv", *_WINDOWS["layer_types"]], "pad_token_id": 0},
        None,
    ),
    "muse-glimmer": (
        "muse_glimmer",
        _WINDOWS | {"layer_rope_theta": [5e5, 0], "final_logit_softcapping": 2.0},
        {"vision_config": _MUSE_VIT, "out_hidden_size": 64, "projector_hidden_size": 16},
    ),
    "phi": ("phi3", _LONG_ROPE, None),
}
# The longest is beyond the windows, the sparse attention's budget and long RoPE's first length.
ROWS = [*toy_chat.pairs(3), ("Say red, 3.", "It is red" + ", please" * 20)]
WORDS = toy_chat.tokenizer()

pytestmark = pytest.mark.mostly_slow


def load(folder):
    config = hf.AutoConfig.from_pretrained(folder)
    kind = hf.AutoModelForCausalLM if config.get_text_config() is config else hf.AutoModelForMultimodalLM
    return kind.from_pretrained(folder).eval()


def loss_of(model):
    return pytest.approx(checkpoints.reply_loss(model, WORDS, ROWS), rel=1e-4)


@pytest.fixture(scope="module", params=FAMILIES)
def base(request, tmp_path_factory):
    model_type, text, whole = FAMILIES[request.param]
    if model_type not in hf.CONFIG_MAPPING:
        pytest.skip(f"this transformers has no {model_type}")
    text = TEXT | {"vocab_size": len(WORDS), "eos_token_id": WORDS.eos_token_id} | text
    config = hf.AutoConfig.for_model(
        model_type, **json.loads(json.dumps({"text_config": text} | whole if whole else text))
    )
    torch.manual_seed(0)
    model = (hf.AutoModelForMultimodalLM if whole else hf.AutoModelForCausalLM).from_config(config)
    with torch.no_grad():
        for weight in model.parameters():  # a part that starts at zero would hide that it is left out
            weight.add_(torch.randn_like(weight), alpha=0.05)
    checkpoints.save_with_tokenizer(model, folder := tmp_path_factory.mktemp(request.param) / "base")
    return folder


def test_chat_and_its_exports_score_as_the_stock_model_does(base, tmp_path, capsys):
    results = checkpoints.train(base, run := tmp_path / "run", "--max_grad_norm", 0, rows=ROWS)
    if base.parent.name.startswith(("gemma4", "muse")):
        assert "tokens, packed" in capsys.readouterr().err
    assert results["before_loss"] == loss_of(load(base))
    assert checkpoints.first_loss(run) == loss_of(load(base))
    assert results["before_loss"] > results["eval_loss"] == loss_of(load(run))

    assert runs.export(run, "model", tmp_path / "model")["exported_loss"] == loss_of(load(tmp_path / "model"))
    report = runs.export(run, "lora", tmp_path / "lora", "--rank", 4)
    assert report["exported_loss"] == loss_of(peft.PeftModel.from_pretrained(load(base), tmp_path / "lora"))


def test_preferences_take_the_step_of_plain_autograd(base, tmp_path):
    sgd = "--optim", "sgd", "--optim_args", "", "--max_grad_norm", 0, "--lr_scheduler_type", "constant"
    flags = *toy_pairs.flags(tmp_path, pairs := toy_pairs.TRAIN[:4]), *sgd, "--do_predict", "false", "--dtype", "auto"
    flags += f"--{checkpointing_option()}", "true"
    results = toy_pairs.train(base, tmp_path / "run", *flags, "--learning_rate", 1, "--load_best_model_at_end", "false")
    model, frozen, trained = load(base), load(base), load(tmp_path / "run")
    toy_pairs.loss_and_margins(model, frozen, WORDS, pairs)[0].backward()
    gradients = {name: weight.grad for name, weight in model.named_parameters() if weight.grad is not None}
    steps = {name: frozen.get_parameter(name) - trained.get_parameter(name) for name in gradients}
    largest = max(float(gradient.abs().max()) for gradient in gradients.values())
    torch.testing.assert_close(steps, gradients, rtol=0, atol=1e-3 * largest)
    with torch.no_grad():
        loss, _ = toy_pairs.loss_and_margins(trained, frozen, WORDS, toy_pairs.HELD_OUT)
    assert results["eval_loss"] == pytest.approx(loss.item(), abs=1e-3)
