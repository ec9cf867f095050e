"""Someone else builds the optimizer, and their weights, groups and learning rates are kept."""

import pytest
import transformers as hf
from torch import nn

from flora_hf import Flora, FloraCallback, FloraConfig, FloraTrainer
from flora_hf.trainer.lookup import unwrap
from tests import tiny


def groups(model, extra=()):
    first = list(model.model.layers[0].parameters())
    rest = [weight for weight in model.parameters() if weight not in set(first)]
    return [{"params": iter(first), "lr": 1e-3}, {"params": [*rest, *extra]}]


class WithoutTheModel(hf.Trainer):
    def create_optimizer(self, model=None):
        if self.optimizer is None:
            kind, kwargs = hf.Trainer.get_optimizer_cls_and_kwargs(self.args)
            self.optimizer = kind(groups(self.model), **kwargs)
        return self.optimizer


class AddsGroups(hf.Trainer):
    """As sentence-transformers does."""

    def get_optimizer_cls_and_kwargs(self, args, model=None):
        kind, kwargs = super().get_optimizer_cls_and_kwargs(args, nn.Sequential(model))
        return kind, {**kwargs, "optimizer_dict": groups(model)}


class Mixed(FloraTrainer, AddsGroups):
    pass


BY_CALLBACK = {"optim": "adamw_torch", "extras": {"callbacks": [FloraCallback(FloraConfig(rank=5))]}}


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [(WithoutTheModel, {}), (WithoutTheModel, BY_CALLBACK), (AddsGroups, BY_CALLBACK), (Mixed, {})],
)
def test_a_subclass_trains_as_the_same_groups_given_by_hand(kind, options, tmp_path):
    model = tiny.build()
    optimizer = Flora(model, 1e-2, params=groups(model), rank=5, seed=42)
    expected = tiny.trained(tmp_path, model, extras={"optimizers": (optimizer, None)})
    tiny.assert_same(tiny.trained(tmp_path, kind=kind, **options), expected)


def test_trainers_that_share_arguments_each_find_their_model_before_training(tmp_path):
    args = tiny.arguments(tmp_path)
    runs = [WithoutTheModel(tiny.build(), args) for _ in range(2)]
    assert all(run.create_optimizer()._sketched.model is run.model for run in runs)
    with pytest.raises(ValueError, match="needs the model"):
        hf.Trainer.get_optimizer_cls_and_kwargs(tiny.arguments(tmp_path))


def test_weights_outside_the_model_train_as_they_would_inside():
    def train(inside):
        model, scorer = tiny.build(), nn.Linear(tiny.VOCAB, 12)
        both = nn.ModuleList([model, scorer])
        optimizer = Flora(both if inside else model, 1e-2, params=both.parameters(), rank="full")
        scorer(model(**tiny.batch()).logits).square().sum().backward()
        optimizer.step()
        return both

    tiny.assert_same(train(False), train(True), 1e-6)


@pytest.mark.slow
def test_a_search_over_the_optimizer_gives_each_trial_its_own(tmp_path):
    choices = [{"optim": "sgd"}, {"optim": "flora", "optim_args": "rank=3"}, {"optim": "adafactor", "optim_args": ""}]
    extras = {"model_init": lambda: tiny.build(), "train_dataset": tiny.examples(), "eval_dataset": tiny.examples()}
    results = []
    record = tiny.Call(on_train_end=lambda model, optimizer, **_: results.append((model, unwrap(optimizer))))
    run = hf.Trainer(args=tiny.arguments(tmp_path), callbacks=[record], **extras)
    run.hyperparameter_search(lambda trial: choices[trial.number], n_trials=3, backend="optuna")
    for choice, (model, optimizer) in zip(choices, results, strict=True):
        assert isinstance(optimizer, Flora) == (choice["optim"] == "flora")
        tiny.assert_plain(model)
        alone = hf.Trainer(args=tiny.arguments(tmp_path, **choice), **extras)
        alone.train()
        tiny.assert_same(model, alone.model)
