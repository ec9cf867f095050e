"""FLORA together with TRL, PEFT and the other features that a training script may already use."""

import copy

import datasets
import pytest
import torch
import transformers as hf
from peft import LoraConfig, get_peft_model

from tests import tiny, toy_chat


def trl_run(kind, folder, **options):
    import trl

    tokenizer = toy_chat.tokenizer("base")
    tokenizer.pad_token = tokenizer.eos_token
    model = tiny.build(vocab_size=len(tokenizer))
    words = ["red", "green", "blue", "black", "white", "grey", "pink", "brown"]
    options = {"bf16": False, "learning_rate": 1e-3, **options}
    if kind == "sft":
        data = datasets.Dataset.from_dict({"text": [f"The sky is {word} today." for word in words]})
        args = tiny.arguments(folder, trl.SFTConfig, **options)
        run = trl.SFTTrainer(model, args=args, train_dataset=data, processing_class=tokenizer)
    else:
        pairs = {"prompt": ["The sky is"] * 8, "chosen": [f" {word}" for word in words], "rejected": [" not here"] * 8}
        args, data = tiny.arguments(folder, trl.DPOConfig, **options), datasets.Dataset.from_dict(pairs)
        run = trl.DPOTrainer(model, copy.deepcopy(model), args=args, train_dataset=data, processing_class=tokenizer)
    before = tiny.weights(model)
    run.train()
    return model, before


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sft", "dpo"])
def test_trl_trainer_moves_every_weight_and_matches_adafactor_at_full_rank(kind, tmp_path):
    model, before = trl_run(kind, tmp_path, optim_args="rank=5,embeddings=true")
    assert not any(torch.equal(weight, before[name]) for name, weight in model.named_parameters())
    tiny.assert_plain(model)
    full, _ = trl_run(kind, tmp_path, optim_args="rank=full")
    tiny.assert_same(full, trl_run(kind, tmp_path, optim="adafactor")[0], 2e-5)


@pytest.mark.slow
def test_peft_model_trains_its_adapters_alone_and_as_adafactor_would(tmp_path):
    def run(**options):
        config = LoraConfig(r=8, target_modules="all-linear", modules_to_save=["lm_head"], task_type="CAUSAL_LM")
        model = get_peft_model(tiny.build(dtype=torch.float64), config)
        before = tiny.weights(model)
        tiny.trained(tmp_path, model, **options)
        assert all(torch.equal(w, before[name]) != w.requires_grad for name, w in model.named_parameters())
        return model

    run(optim_args="rank=3,embeddings=true")
    tiny.assert_same(run(optim_args="rank=8"), run(optim="adafactor"), 1e-7)


def test_frozen_layers_stay_and_resized_embeddings_train_tied(tmp_path):
    model = tiny.build("gpt2")
    model.resize_token_embeddings(60)
    model.transformer.h[0].requires_grad_(False)
    before = tiny.weights(model)
    tiny.trained(tmp_path, model, optim_args="rank=5,embeddings=true", weight_decay=0.1)
    assert all(torch.equal(w, before[name]) != w.requires_grad for name, w in model.named_parameters())
    assert (model.lm_head.weight[53:] != before["transformer.wte.weight"][53:]).all()
    assert model.lm_head.weight is model.transformer.wte.weight


def test_early_stopping_ends_on_the_best_checkpoint(tmp_path):
    extras = {"callbacks": [hf.EarlyStoppingCallback(2)], "eval_dataset": tiny.examples(seed=7)}
    options = {"eval_strategy": "steps", "save_strategy": "steps", "save_steps": 1, "load_best_model_at_end": True}
    run = tiny.trainer(tmp_path, extras=extras, max_steps=50, **options)
    run.train()
    assert run.state.global_step == run.state.best_global_step + 2 < 50
    tiny.assert_same(run.model, hf.AutoModelForCausalLM.from_pretrained(run.state.best_model_checkpoint))
    tiny.assert_plain(run.model)


@pytest.mark.slow
def test_evaluating_and_generating_between_micro_batches_change_nothing(tmp_path):
    def look(model, **_):
        model.generate(torch.tensor([[4, 5]]), max_new_tokens=3, do_sample=False)
        assert model(**tiny.batch(seed=3)).logits.argmax(-1).shape == (2, tiny.LENGTH)  # with gradients on

    extras = {"callbacks": [tiny.Call(on_substep_end=look)], "eval_dataset": tiny.examples(seed=7)}
    busy = tiny.trained(tmp_path, tiny.build("t5"), extras=extras, eval_strategy="steps")
    tiny.assert_same(busy, tiny.trained(tmp_path, tiny.build("t5")))


@pytest.mark.parametrize("options", [{"label_smoothing_factor": 0.1}, {"neftune_noise_alpha": 5}], ids=str)
def test_other_losses_and_hooks_match_adafactor_at_full_rank(options, tmp_path):
    actual = tiny.trained(tmp_path, tiny.build(dtype=torch.float64), optim_args="rank=full", **options)
    tiny.assert_same(
        actual, tiny.trained(tmp_path, tiny.build(dtype=torch.float64), optim="adafactor", **options), 2e-5
    )
