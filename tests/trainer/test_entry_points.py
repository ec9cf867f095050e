"""The ways to make a Trainer use FLORA: the flag, the callback and the subclasses."""

import logging
import pickle
import subprocess
import sys

import pytest
import torch
import transformers as hf

from flora_hf import Flora, FloraCallback, FloraConfig, FloraSeq2SeqTrainer, FloraTrainer
from flora_hf.trainer.lookup import unwrap
from tests import launch, tiny

CONFIG = FloraConfig(rank=5)
NO_FLAG = {"optim": "adamw_torch"}


def with_own_optimizer(folder):
    model = tiny.build()
    return tiny.trainer(folder, model, extras={"optimizers": (Flora(model, 1e-2, rank=5, seed=42), None)}, **NO_FLAG)


def created_early(run):
    run.create_optimizer()
    return run


ENTRY_POINTS = {
    "callback": lambda folder: tiny.trainer(folder, extras={"callbacks": [FloraCallback(CONFIG)]}, **NO_FLAG),
    "callback and flag": lambda folder: tiny.trainer(folder, extras={"callbacks": [FloraCallback]}),
    "subclass": lambda folder: tiny.trainer(folder, kind=FloraTrainer, extras={"flora": CONFIG}, **NO_FLAG),
    "seq2seq": lambda folder: FloraSeq2SeqTrainer(
        tiny.build(),
        tiny.arguments(folder, hf.Seq2SeqTrainingArguments, **NO_FLAG),
        None,
        tiny.examples(),
        flora=CONFIG,
    ),
    "optimizer": with_own_optimizer,
    "flag, created early": lambda folder: created_early(tiny.trainer(folder)),
    "subclass, created early": lambda folder: created_early(ENTRY_POINTS["subclass"](folder)),
}


@pytest.fixture(scope="module")
def trained_by_flag(tmp_path_factory):
    return tiny.trained(tmp_path_factory.mktemp("flag"))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_entry_point_gives_the_flags_weights_and_a_plain_model(name, trained_by_flag, tmp_path):
    run = ENTRY_POINTS[name](tmp_path)
    run.train()
    tiny.assert_same(run.model, trained_by_flag)
    tiny.assert_plain(run.model)


def test_the_argument_parser_takes_the_flag(tmp_path):
    flags = ["--output_dir", str(tmp_path), "--optim", "flora", "--optim_args", "rank=3", "--use_cpu"]
    (args,) = hf.HfArgumentParser(hf.TrainingArguments).parse_args_into_dataclasses(flags)
    optimizer = hf.Trainer(tiny.build(), args).create_optimizer()
    assert (optimizer.config.rank, optimizer.config.seed) == (3, args.seed)


@pytest.mark.slow
def test_importing_flora_hf_after_the_trainer_works_too(tmp_path):
    script = (
        "from transformers import Trainer; import flora_hf; from tests import tiny;"
        f"run = tiny.trainer({str(tmp_path)!r}); run.train(); print(run.optimizer.optimizer.figures()['redraws'])"
    )
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=launch.TIME_LIMIT)
    assert done.stdout.splitlines()[-1] == "3"
    assert done.stderr.count("FLORA at rank 5") == 1


def test_other_optimizers_train_as_without_our_wrapper(tmp_path):
    wrapped, original = tiny.trainer(tmp_path, **NO_FLAG), tiny.trainer(tmp_path, **NO_FLAG)
    wrapped.train()
    hf.Trainer.train.__wrapped__(original)
    assert type(unwrap(wrapped.optimizer)) is torch.optim.AdamW
    assert wrapped.state.log_history[:-1] == original.state.log_history[:-1]
    tiny.assert_same(wrapped.model, original.model)


def test_saved_model_and_arguments_do_not_need_flora_hf(tmp_path):
    model = tiny.trained(tmp_path, tiny.build("gpt2"), save_strategy="steps")
    checkpoint = tmp_path / "checkpoint-3"
    loaded, problems = hf.AutoModelForCausalLM.from_pretrained(checkpoint, output_loading_info=True)
    assert not any(problems.values())
    assert loaded.lm_head.weight is loaded.transformer.wte.weight
    tiny.assert_same(loaded, model)
    args = torch.load(checkpoint / "training_args.bin", weights_only=False)
    assert (type(args.optim), args.optim) == (str, "flora")
    assert b"flora_hf" not in pickle.dumps(args)


def test_optim_target_modules_choose_the_weights(tmp_path):
    run = tiny.trainer(tmp_path, optim_target_modules=["mlp"])
    optimizer = run.create_optimizer()
    chosen = {name.split(".")[3] for name, w in run.model.named_parameters() if tiny.sketch_of(optimizer, w).compressed}
    assert chosen == {"mlp"}


@pytest.mark.parametrize("level", ["passive", "info"])
def test_only_a_verbose_summary_gives_the_share_of_each_path(level, tmp_path, caplog):
    model = tiny.build("mixtral", experts_implementation="batched_mm")  # whose product has no fused path
    experts = sum(weight.numel() for weight in model.parameters() if weight.ndim == 3)
    with caplog.at_level(logging.INFO, "flora_hf"):
        tiny.trained(tmp_path, model, log_level=level)
    (summary,) = [message for message in caplog.messages if message.startswith("FLORA at rank")]
    assert (f"{experts / model.num_parameters():.1%} on the fallback" in summary) == (level == "info")
    assert "Gradients take 19 KiB in place of 92 KiB." in summary


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optim_args": "rnak=4"}, "Did you mean 'rank'"),
        ({"optim_args": "rank"}, "name=value"),
        ({"optim_args": "target_modules=nothing"}, "matches no trainable matrix"),
        ({"optim_args": "target_modules=mlp", "optim_target_modules": ["q_proj"]}, "Both optim_target_modules"),
        ({"extras": {"callbacks": [FloraCallback(CONFIG)]}}, "both as a FloraConfig and as optim_args"),
        ({"extras": {"callbacks": [FloraCallback()]}, "optim": "sgd"}, "so was optim='sgd'"),
        ({"extras": {"callbacks": [FloraCallback()]}, "kind": FloraTrainer}, "2 FloraCallbacks"),
        ({"extras": {"optimizer_cls_and_kwargs": (torch.optim.SGD, {})}}, "optimizer is SGD"),
        ({"extras": {"optimizer_cls_and_kwargs": (Flora, {})}}, "Use optim='flora'"),
        ({"optim_args": "layerwise=true"}, r"max_grad_norm=1.0\). Either set max_grad_norm=0"),
        (
            {"optim_args": "layerwise=true", "max_grad_norm": 0, "gradient_checkpointing": True,
             "gradient_checkpointing_kwargs": {"use_reentrant": True}},
            "use_reentrant=False",
        ),
    ],
)  # fmt: skip
def test_bad_set_up_is_refused_before_a_weight_moves(options, message, tmp_path):
    run = tiny.trainer(tmp_path, **options)
    with pytest.raises(ValueError, match=message):
        run.train()
    tiny.assert_same(run.model, tiny.build())
    tiny.assert_plain(run.model)


def test_options_changed_after_the_first_run_are_not_dropped_in_silence(tmp_path):
    run = tiny.trainer(tmp_path)
    run.train()
    run.args.optim_args = "rank=7"
    with pytest.raises(ValueError, match="already has an optimizer with rank=5"):
        run.train()


def test_a_transformers_release_that_lacks_what_we_use_gets_a_clear_error(tmp_path, monkeypatch):
    run = tiny.trainer(tmp_path)
    with monkeypatch.context() as patch:
        patch.delattr(run.callback_handler, "callbacks")
        with pytest.raises(RuntimeError, match=r"relies on `Trainer\.callback_handler\.callbacks`"):
            run.train()
    monkeypatch.setattr(run.callback_handler, "on_train_begin", lambda args, state, control: control)
    with pytest.raises(RuntimeError, match="relies on the `on_train_begin` event"):
        run.train()


@pytest.mark.parametrize(("options", "warns"), [("beta1=0.9", True), ("beta1=0.9,kappa=2", False), ("", False)])
def test_a_run_too_short_to_redraw_its_momentum_is_warned(options, warns, tmp_path, caplog):
    tiny.trained(tmp_path, optim_args=f"rank=5,{options}")
    assert ("never redraws" in caplog.text) == warns
