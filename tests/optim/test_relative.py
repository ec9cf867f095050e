"""Relative steps: what they leave unchanged, and the rate that `auto` chooses."""

import copy
import logging
from types import SimpleNamespace

import pytest
import torch
import transformers as hf
from peft import LoraConfig, get_peft_model

from flora_hf import Flora
from flora_hf.optim.relative import choose_relative_lr

IDS = torch.randint(40, (8, 4, 12), generator=torch.Generator().manual_seed(0))


def llama(layers=2):
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 2, "num_hidden_layers": layers}
    return hf.LlamaForCausalLM(hf.LlamaConfig(vocab_size=40, initializer_range=0.2, **sizes)).double()


def trained_logits(model, **options):
    optimizer = Flora(model, rank=8, weight_decay=0.1, **options)
    for ids in IDS[1:]:
        model(ids, labels=ids).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    optimizer.detach()
    return model(IDS[0]).logits.log_softmax(-1).detach()


@torch.no_grad()
def rescaled(model):
    model = copy.deepcopy(model)
    pairs = [(model.model.norm, model.lm_head)]
    for layer in model.model.layers:
        attention = layer.self_attn
        pairs += [(attention.q_proj, attention.k_proj), (attention.v_proj, attention.o_proj)]
        pairs += [(layer.mlp.up_proj, layer.mlp.down_proj)]
    for larger, smaller in pairs:
        larger.weight *= 8
        smaller.weight /= 8
    return model


@pytest.mark.parametrize("options", [{}, {"embeddings": True}, {"update": "adafactor"}, {"beta1": 0.9}], ids=str)
def test_rescaling_the_matrices_does_not_change_what_is_learned(options):
    start = llama()(IDS[0]).logits.log_softmax(-1)
    learned = trained_logits(llama(), relative_lr=1e-2, **options)
    difference = (trained_logits(rescaled(llama()), relative_lr=1e-2, **options) - learned).norm()
    assert difference < 1e-3 * (learned - start).norm()


def test_it_does_with_a_plain_learning_rate():
    start, learned = llama()(IDS[0]).logits.log_softmax(-1), trained_logits(llama(), lr=1e-3)
    assert (trained_logits(rescaled(llama()), lr=1e-3) - learned).norm() > (learned - start).norm()


def test_a_vector_that_all_rows_of_the_head_share_does_not_enlarge_its_steps():
    plain, shifted = llama(), llama()
    shifted.lm_head.weight.data += 3
    for model in (plain, shifted):
        model.model.requires_grad_(False)
    torch.testing.assert_close(
        *(trained_logits(model, relative_lr=0.1) for model in (plain, shifted)), atol=1e-4, rtol=0
    )


def test_the_row_of_a_token_that_was_never_trained_moves_like_the_others():
    model = llama()
    model.lm_head.weight.data[5] = 0
    before = model.lm_head.weight.detach().clone()
    trained_logits(model, relative_lr=1e-3)
    moved = (model.lm_head.weight - before).norm(dim=1)
    assert moved[5] > moved.median() / 5  # by its own size, it would move 200 times less


def test_a_token_that_the_model_must_learn_to_write_gets_the_largest_steps():
    model, labels = llama(), IDS[0].clone()
    labels[:, ::3] = 7
    before, optimizer = model.lm_head.weight.detach().clone(), Flora(model, relative_lr=1e-3)
    model(IDS[0], labels=labels).loss.backward()
    optimizer.step()
    moved = (model.lm_head.weight - before).norm(dim=1)
    assert moved[7] > 5 * moved.median()


@pytest.mark.parametrize(
    ("layers", "steps", "rate"), [(9, 125, 1.5e-3), (36, 125, 7.5e-4), (9, 1000, 7.5e-4), (1, 1, 3.4e-3)]
)
def test_the_chosen_rate_falls_with_the_depth_and_the_length(layers, steps, rate):
    assert choose_relative_lr(SimpleNamespace(num_hidden_layers=layers), steps) == rate


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (llama, {"relative_lr": "auto"}, "total_steps"),
        (llama, {"relative_lr": 1e-3, "lr": 1e-4}, "both lr=0.0001 and relative_lr=0.001"),
        (llama, {"relative_lr": 1e-3, "scale_parameter": True}, "Drop one"),
        (llama, {"relative_lr": 0}, "'auto' or in"),
        (llama, {"relative_lr": True}, "'auto' or in"),
        (lambda: torch.nn.Linear(3, 3), {"relative_lr": "auto", "total_steps": 9}, "relative_lr=1e-3"),
        (lambda: get_peft_model(llama(), LoraConfig()), {"relative_lr": 1e-3}, "Adapters start at zero"),
    ],
)
def test_what_cannot_work_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        Flora(model(), **options)


@pytest.mark.parametrize(("saved", "loaded", "word"), [(1e-3, None, "with"), (None, 1e-3, "without")])
def test_a_state_keeps_its_kind_of_step(saved, loaded, word):
    state = Flora(llama(), relative_lr=saved).state_dict()
    with pytest.raises(ValueError, match=f"saved {word} the option relative_lr"):
        Flora(llama(), relative_lr=loaded).load_state_dict(state)


def trainer_of(folder, **options):
    settings = {"optim": "flora", "optim_args": "rank=8,relative_lr=auto", "max_steps": 27, "save_steps": 20}
    args = hf.TrainingArguments(folder, use_cpu=True, disable_tqdm=True, logging_steps=1, **settings | options)
    return hf.Trainer(llama(1), args, train_dataset=[{"input_ids": ids, "labels": ids} for ids in IDS[0]])


def test_a_trainer_chooses_by_its_epochs_and_resumes_to_the_same_bits(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "flora_hf"):
        (whole := trainer_of(tmp_path, max_steps=-1, num_train_epochs=27)).train()
    assert "FLORA chose relative_lr=0.0031 for 27 steps." in caplog.text
    assert [entry["learning_rate"] for entry in whole.state.log_history[:2]] == pytest.approx(
        [3.1e-3, 3.1e-3 * 26 / 27]
    )
    (resumed := trainer_of(tmp_path)).train(str(tmp_path / "checkpoint-20"))
    assert all(map(torch.equal, whole.model.parameters(), resumed.model.parameters()))


def test_a_trainer_says_that_it_ignores_a_plain_rate(tmp_path, caplog):
    trainer_of(tmp_path, max_steps=1, learning_rate=2e-4).train()
    assert "ignores learning_rate=0.0002" in caplog.text


def test_a_scheduler_that_was_made_before_the_choice_is_refused(tmp_path):
    (trainer := trainer_of(tmp_path)).create_optimizer()
    trainer.lr_scheduler = hf.get_constant_schedule(trainer.optimizer)
    with pytest.raises(ValueError, match=r"set relative_lr=0\.0031"):
        trainer.train()
