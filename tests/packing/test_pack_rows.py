"""`pack_rows` in Trainers and with optimizers other than ours, and what it refuses."""

import datasets
import peft
import pytest
import torch
import transformers as hf
import trl
from torch.nn.functional import cross_entropy

from flora_hf import pack_rows
from flora_hf.compat.recomputation import checkpoint_hooks
from tests import tiny, toy_chat
from tests.packing.parity import chats, collate, loss_and_gradients_alone, packed_trainer, passes_of

SGD = {"optim": "sgd", "optim_args": None, "learning_rate": 1.0, "max_grad_norm": 0, "weight_decay": 0}


def assert_steps_as_rows_alone(model, rows, train):
    loss, gradients = loss_and_gradients_alone(model, rows)
    expected = {name: model.get_parameter(name).detach() - gradient for name, gradient in gradients.items()}
    shapes = passes_of(model)
    assert train().training_loss == pytest.approx(loss, rel=1e-5)
    torch.testing.assert_close({name: model.get_parameter(name) for name in expected}, expected, rtol=0, atol=1e-5)
    assert sum(tokens for _, tokens in shapes) < sum(len(row["input_ids"]) for row in rows)


@pytest.mark.parametrize("adapters", [False, True])
def test_another_optimizer_with_checkpointing(adapters, tmp_path):
    checkpoint_hooks.cache_clear()  # as in a process in which FLORA has never run
    config = peft.LoraConfig(r=2, target_modules="all-linear", init_lora_weights=False, task_type="CAUSAL_LM")
    model = peft.get_peft_model(tiny.build(), config) if adapters else tiny.build()
    run = packed_trainer(tmp_path, model, chats(), 60, gradient_checkpointing=True, **SGD)
    assert_steps_as_rows_alone(model, chats(), run.train)


def test_trls_sft_trainer(tmp_path):
    model, rows = tiny.build(), chats()
    columns = {"input_ids": [row["input_ids"] for row in rows], "completion_mask": [row["labels"] >= 0 for row in rows]}
    args = trl.SFTConfig(
        tmp_path, per_device_train_batch_size=6, max_steps=1, completion_only_loss=True, use_cpu=True, bf16=False,
        report_to="none", save_strategy="no", **SGD,
    )  # fmt: skip
    dataset = datasets.Dataset.from_dict(
        {name: [row.long().tolist() for row in each] for name, each in columns.items()}
    )
    run = trl.SFTTrainer(model, args, train_dataset=dataset, processing_class=toy_chat.tokenizer())
    pack_rows(run, 60)
    assert_steps_as_rows_alone(model, rows, run.train)


def test_a_second_call_replaces_the_first(tmp_path):
    run = packed_trainer(tmp_path, model := tiny.build(), chats(), 1)
    pack_rows(run, 200)
    shapes = passes_of(model)
    run.train()
    assert len(shapes) == 1


def test_a_routers_loss_counts_once_however_many_micro_batches_there_are(tmp_path):
    rows = chats(1) * 4  # equal rows, so that any group of them has the same balance
    losses = [
        packed_trainer(
            tmp_path, tiny.build("mixtral", output_router_logits=True, router_aux_loss_coef=1.0), rows, tokens
        )
        .train()
        .training_loss
        for tokens in (1, 200)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=1e-5)


def test_label_smoothing_is_a_mean_over_the_updates_tokens(tmp_path):
    one, many = (
        packed_trainer(tmp_path, tiny.build(), chats(), tokens, label_smoothing_factor=0.2).train().training_loss
        for tokens in (200, 1)
    )
    assert many == pytest.approx(one, rel=1e-5)


@pytest.mark.parametrize("tokens", [0, 1.5, True, "4096"])
def test_a_bad_size_is_refused(tokens, tmp_path):
    with pytest.raises(ValueError, match=f"positive integer, not {tokens!r}"):
        pack_rows(tiny.trainer(tmp_path), tokens)


def test_another_kind_of_model_and_other_inputs_are_refused(tmp_path):
    with pytest.raises(ValueError, match="T5ForConditionalGeneration is none"):
        pack_rows(tiny.trainer(tmp_path, tiny.build("t5")), 64)
    run = packed_trainer(
        tmp_path, tiny.build(), chats(), 64, collator=lambda rows: collate(rows) | {"x": torch.ones(6)}
    )
    with pytest.raises(ValueError, match=r"the collator gives .* x \(6,\)"):
        run.train()


def own_loss(reduce):
    class OwnLoss(hf.Trainer):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            self.model_accepts_loss_kwargs = reduce == "tokens of the update"

        def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
            labels = inputs.pop("labels")[:, 1:]
            losses = cross_entropy(model(**inputs).logits[:, :-1].transpose(1, 2), labels, reduction="none")
            if reduce == "rows":
                return (losses.sum(1) / (labels >= 0).sum(1)).mean()
            return losses.sum() / (num_items_in_batch if self.model_accepts_loss_kwargs else (labels >= 0).sum())

    return OwnLoss


@pytest.mark.parametrize("reduce", ["tokens", "tokens of the update"])
def test_a_trainers_own_loss_keeps_its_weight(reduce, tmp_path):
    run = packed_trainer(tmp_path, model := tiny.build(), chats(), 45, kind=own_loss(reduce), **SGD)
    assert_steps_as_rows_alone(model, chats(), run.train)


def test_a_mean_over_rows_is_refused_before_any_update(tmp_path):
    run = packed_trainer(tmp_path, model := tiny.build(initializer_range=0.5), chats(), 45, kind=own_loss("rows"))
    with pytest.raises(ValueError, match="OwnLoss's own loss is neither a sum nor a mean"):
        run.train()
    tiny.assert_same(model, tiny.build(initializer_range=0.5))
