"""The router's balancing loss counts once in an update, however many micro-batches it has."""

import pytest
import torch
import transformers as hf

from flora_hf.trainer.loss_shares import counting_router_loss_once
from tests import tiny, toy_chat
from tests.app.models import checkpoints

COEFFICIENT = 0.5
ROUTER = {"output_router_logits": True, "router_aux_loss_coef": COEFFICIENT}


def examples(count):
    rows = tiny.examples(count=count)
    for index, row in enumerate(rows):
        row["labels"][: 1 + index] = -100
    return rows


def expected_loss(model, rows):
    """The mean over all labels, and the mean of each row's balancing loss."""
    outputs = [model(input_ids=row["input_ids"][None]) for row in rows]
    logits, labels = torch.cat([one.logits[0, :-1] for one in outputs]), torch.cat([row["labels"][1:] for row in rows])
    balancing = torch.stack([one.aux_loss for one in outputs]).mean()
    return torch.nn.functional.cross_entropy(logits, labels) + COEFFICIENT * balancing


class CallsSuper(hf.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        return super().compute_loss(model, inputs, return_outputs, num_items_in_batch)


class CorrectsItself(hf.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        loss, outputs = super().compute_loss(model, inputs, True, num_items_in_batch)
        return loss - COEFFICIENT * outputs.aux_loss * (1 - 1 / self.current_gradient_accumulation_steps)


@pytest.mark.parametrize("kind", [hf.Trainer, CallsSuper, CorrectsItself])
def test_loss_and_gradient_are_those_of_one_balancing_loss_also_in_a_short_last_step(kind, tmp_path):
    rows, model = examples(5), tiny.build("mixtral", **ROUTER)
    options = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 3, "max_steps": 2, "learning_rate": 0}
    args = tiny.arguments(tmp_path, **options, train_sampling_strategy="sequential", optim_args="rank=full")
    (trainer := kind(model, args, train_dataset=rows)).train()
    for logged, step in zip(trainer.state.log_history[:2], (rows[:3], rows[3:]), strict=True):
        loss = expected_loss(model, step)
        norm = torch.nn.utils.get_total_norm(torch.autograd.grad(loss, list(model.parameters())))
        assert (logged["loss"], logged["grad_norm"]) == pytest.approx((loss.item(), norm.item()), rel=1e-4)
    assert "compute_loss" not in vars(trainer)


@pytest.mark.parametrize("counts_all_tokens", [True, False])
def test_the_mean_over_two_processes_has_one_balancing_loss(counts_all_tokens, tmp_path, monkeypatch):
    rows, model = examples(4), tiny.build("mixtral", **ROUTER)
    trainer = hf.Trainer(model, tiny.arguments(tmp_path))
    trainer.args.average_tokens_across_devices, trainer.current_gradient_accumulation_steps = counts_all_tokens, 2
    monkeypatch.setattr(type(trainer.accelerator), "num_processes", 2)
    shards, total = (rows[:2], rows[2:]), 0
    with counting_router_loss_once(trainer):
        for shard in shards:
            tokens = sum((row["labels"] != -100).sum() for row in (rows if counts_all_tokens else shard))
            for row in shard:
                total += trainer.compute_loss(model, hf.default_data_collator([row]), num_items_in_batch=tokens) / 2
    expected = expected_loss(model, rows) if counts_all_tokens else sum(expected_loss(model, s) for s in shards) / 2
    torch.testing.assert_close(total, expected)


@pytest.mark.slow
def test_trls_trainer_is_not_corrected_twice(tmp_path):
    import datasets
    import trl

    rows = datasets.Dataset.from_list([{"input_ids": row["input_ids"].tolist()} for row in tiny.examples(count=4)])
    losses = []
    for optim in ("flora", "sgd"):
        args = tiny.arguments(tmp_path, trl.SFTConfig, optim=optim, max_steps=1, bf16=False)
        trainer = trl.SFTTrainer(tiny.build("mixtral", **ROUTER), args, None, rows, None, toy_chat.tokenizer())
        losses.append(trainer.train().training_loss)
    assert losses[0] == pytest.approx(losses[1], rel=1e-5)


@pytest.mark.parametrize(
    ("family", "optim"), [("mixtral", "adamw_torch"), pytest.param("qwen3_5_moe", "flora", marks=pytest.mark.slow)]
)
def test_a_recipes_loss_does_not_depend_on_the_micro_batch(family, optim, tmp_path):
    base = tmp_path / "base"
    if family == "mixtral":
        toy_chat.save_model(base, name=family, **ROUTER)
    elif checkpoints.save_multimodal(base, family, **ROUTER)(torch.ones(1, 2, dtype=torch.long)).aux_loss is None:
        pytest.skip("this transformers ignores output_router_logits in a multimodal config")
    for size in (1, 4):
        flags = ["--optim", optim, "--per_device_train_batch_size", size, "--max_steps", 1]
        results = checkpoints.train(base, tmp_path / str(size), *flags, rows=toy_chat.pairs(1) * 4)
    assert checkpoints.first_loss(tmp_path / "4") > results["before_loss"] + COEFFICIENT
    assert checkpoints.first_loss(tmp_path / "1") == pytest.approx(checkpoints.first_loss(tmp_path / "4"), rel=1e-4)
