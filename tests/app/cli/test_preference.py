"""`flora-hf train preference` against plain autograd with a frozen second model, and against TRL."""

import json
import math
import shutil

import datasets
import pytest
import torch
import transformers as hf
import trl
from accelerate.utils import compare_versions

from flora_hf import Flora
from flora_hf.app.cli.main import main
from flora_hf.lean.logits import LazyLogits
from flora_hf.packing.packer import Packer
from tests import launch, tiny, toy_chat, toy_pairs, toy_recipe
from tests.app.export import runs
from tests.toy_pairs import HELD_OUT, TRAIN, loss_and_margins, train
from tests.toy_recipe import final_weights

TOKENIZER = toy_chat.tokenizer("llama3")  # its template ends a reply with the stop token, as TRL assumes
PLAIN = [
    *("--train_sampling_strategy", "sequential", "--lr_scheduler_type", "constant", "--max_grad_norm", 0),
    *("--beta", 0.3, "--do_predict", "false"),
]
RANK = ["--optim_args", "rank=4,embeddings=true,seed=1"]


def save(folder, name="llama", **overrides):
    marks = {"vocab_size": len(TOKENIZER), "bos_token_id": TOKENIZER.bos_token_id, "eos_token_id": 0}
    (tiny.build_family if name in tiny.FAMILIES else tiny.build)(name, **marks | overrides).save_pretrained(folder)
    TOKENIZER.save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return save(tmp_path_factory.mktemp("base"))


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    return toy_pairs.flags(tmp_path_factory.mktemp("data"))


def check_against_autograd(base, folder, results, sft_weight=0.0, sgd=False):
    model, frozen = runs.load(base), runs.load(base)
    optimizer = (
        torch.optim.SGD(model.parameters(), 1e-2) if sgd else Flora(model, lr=1e-2, rank=4, embeddings=True, seed=1)
    )
    losses = []
    for pairs in (TRAIN[:4], TRAIN[4:]):
        losses.append(loss_and_margins(model, frozen, TOKENIZER, pairs, 0.3, sft_weight)[0])
        losses[-1].backward()
        optimizer.step()
        optimizer.zero_grad()
    assert results["train_loss"] == pytest.approx(sum(losses).item() / 2, rel=1e-4)
    trained, before = runs.load(folder), dict(frozen.named_parameters())
    # A key's bias has no gradient but rounding errors, which FLORA scales up to a full step.
    names = [name for name in before if not name.endswith("c_attn.bias")]
    changes = [torch.cat([(one.get_parameter(n) - before[n]).flatten() for n in names]) for one in (trained, model)]
    assert (changes[0] - changes[1]).norm() < (1e-3 if sgd else 1e-2) * changes[1].norm()
    with torch.no_grad():
        loss, margins = loss_and_margins(trained, frozen, TOKENIZER, HELD_OUT, 0.3, sft_weight)
    scores = [results[f"eval_{name}"] for name in ("loss", "reward_margin", "reward_accuracy")]
    assert scores == pytest.approx([loss.item(), margins.mean().item(), (margins > 0).float().mean().item()], abs=1e-4)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("gemma2", {}),
        ("gpt2", {"resid_pdrop": 0.3, "attn_pdrop": 0.3, "n_positions": 256}),
        ("qwen3_moe", {"attention_dropout": 0.3}),
        ("granite", {}),
        ("lfm2", {}),
    ],
)
def test_each_family_learns_what_autograd_gives(name, overrides, flags, tmp_path, monkeypatch):
    base = save(tmp_path / "base", name, **overrides)
    with monkeypatch.context() as patch:
        patch.setattr(LazyLogits, "value", lambda _: pytest.fail("the full logits were computed"))
        results = train(base, tmp_path / "run", *flags, *PLAIN, *RANK)
    assert results["before_loss"] == pytest.approx(math.log(2))
    check_against_autograd(base, tmp_path / "run", results)
    saved = json.loads((tmp_path / "run" / "config.json").read_text())
    assert saved | overrides == saved


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "more",
    [
        "--memory 540KiB",
        "--micro_batch_tokens 1",
        "--per_device_train_batch_size 2",
        "--share_starts false --gradient_checkpointing true",
        "--optim sgd",
    ],
)
def test_no_plan_changes_what_is_learned(more, base, flags, tmp_path):
    rank = [*RANK[:-1], f"{RANK[-1]},weight_bits=16"] * ("sgd" not in more)
    results = train(base, tmp_path, *flags, *PLAIN, *rank, "--sft_weight", 0.5, *more.split())
    assert ("device_map" in (tmp_path / "run.json").read_text()) == ("--memory" in more)
    check_against_autograd(base, tmp_path, results, sft_weight=0.5, sgd=not rank)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["llama", "gemma2"])
def test_the_loss_is_trls(name, flags, tmp_path):
    base = save(tmp_path / "base", name)
    results = train(base, tmp_path / "run", *flags, *PLAIN)
    args = tiny.arguments(tmp_path / "trl", trl.DPOConfig, optim="sgd", beta=0.3, bf16=False)
    args.per_device_eval_batch_size = len(HELD_OUT)
    data = datasets.Dataset.from_list(HELD_OUT)
    tokenizer = hf.AutoTokenizer.from_pretrained(base)
    models = runs.load(tmp_path / "run"), runs.load(base)
    theirs = trl.DPOTrainer(*models, args=args, train_dataset=data, eval_dataset=data, processing_class=tokenizer)
    scores = theirs.evaluate()
    assert results["eval_loss"] == pytest.approx(scores["eval_loss"], rel=1e-4)
    assert results["eval_reward_margin"] == pytest.approx(scores["eval_rewards/margins"], rel=1e-3)
    assert abs(results["eval_reward_margin"]) > 0.05


@pytest.fixture(scope="module")
def finished(base, flags, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "run"
    more = "--max_steps", 4, "--save_steps", 2, "--save_total_limit", 2, *RANK
    return folder, train(base, folder, *flags, *more), [*flags, *more]


def interrupted(finished, folder):
    shutil.copytree(finished[0], folder, ignore=shutil.ignore_patterns("checkpoint-4", "all_results.json"))
    return folder


def test_a_resumed_run_reads_its_reference_even_if_its_model_is_the_checkpoint(finished, tmp_path):
    folder = interrupted(finished, tmp_path / "run")
    checkpoint = folder / "checkpoint-2"
    results = train(checkpoint, folder, *finished[2], "--resume_from_checkpoint", checkpoint)
    assert final_weights(folder) == final_weights(finished[0])
    assert results["eval_loss"] == finished[1]["eval_loss"] < math.log(2) - 0.02


def test_a_run_does_not_resume_without_its_reference(finished, base, tmp_path, refused):
    (interrupted(finished, tmp_path / "run") / "reference_log_probs.json").unlink()
    arguments = toy_chat.arguments(base, tmp_path / "run", *finished[2], config="preference")
    assert "reference_log_probs.json is missing" in refused(arguments)


def test_the_prompt_of_a_pair_is_computed_once(base, flags, tmp_path, monkeypatch, capsys):
    layouts, split = [], Packer.split

    def noting(self, model, batch):
        made = split(self, model, batch)
        layouts.extend(part.layout for part in made if "extras" in batch)
        return made

    monkeypatch.setattr(Packer, "split", noting)
    train(base, tmp_path, *flags, "--micro_batch_tokens", 1, "--max_steps", 1)
    prompts = {
        len(TOKENIZER.apply_chat_template(row["prompt"], add_generation_prompt=True).input_ids)
        for row in TRAIN + HELD_OUT
    }
    assert {layout.rows[1].shared + 1 for layout in layouts} == prompts  # the last token predicts each reply's first
    assert "of 3 validation pairs" in capsys.readouterr().out


def test_an_export_is_measured_by_the_same_loss(finished, base, tmp_path):
    report = runs.export(finished[0], "lora", tmp_path / "adapter", "--rank", 4)
    with torch.no_grad():
        loss, _ = loss_and_margins(runs.load_adapter(tmp_path / "adapter", base), runs.load(base), TOKENIZER, HELD_OUT)
    losses = [report[f"{name}_loss"] for name in ("base", "trained", "exported")]
    assert losses == pytest.approx([math.log(2), finished[1]["eval_loss"], loss.item()], abs=1e-4)


@pytest.mark.slow
def test_lora_learns_preferences_too(base, flags, tmp_path):
    results = train(base, tmp_path, *flags, "--lora_rank", 4, "--optim", "adamw_torch", "--max_steps", 6)
    assert results["eval_loss"] < results["before_loss"] - 0.01


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ("--beta 0", "--beta must be above 0"),
        ("--sft_weight -1", "--sft_weight must be 0 or more"),
        ("--chosen_column a", "--rejected_column"),
        ("--do_train false", "its own reference"),
        ("--replay_file self", "--replay_file"),
        ("--label_smoothing_factor 0.1", "--label_smoothing_factor"),
    ],
)
def test_what_cannot_work_is_refused(more, expected, base, flags, tmp_path, refused):
    assert expected in refused(toy_chat.arguments(base, tmp_path / "run", *flags, *more.split(), config="preference"))
    assert not (tmp_path / "run").exists()


def test_the_plan_of_pairs_is_for_both_sides(base, capsys):
    plans = []
    for more in (["--seq-len", "32", "--pairs"], ["--seq-len", "32"]):
        main(["plan", str(base), "--json", *more])
        plans.append(json.loads(capsys.readouterr().out)["methods"][-1]["activations"])
    assert plans[0] > 1.3 * plans[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "optimizer"), [("flora_hf", RANK), ("flora_hf", ["--optim", "sgd"]), ("tests.app.cli.forced_fsdp", RANK)]
)
def test_two_processes_learn_what_autograd_gives(module, optimizer, base, flags, tmp_path):
    """The reference pass is an evaluation before training, after which the Trainer alone would leave out DDP."""
    if "fsdp" in module and compare_versions("accelerate", "<", "1.16"):
        pytest.skip("this accelerate cannot shard a model for evaluation alone")
    more = *flags, *PLAIN, *optimizer, "--sft_weight", 0.5, "--micro_batch_tokens", 130, "--logging_steps", 1
    launch.run(launch.torchrun("-m", module, *toy_chat.arguments(base, tmp_path, *more, config="preference")))
    check_against_autograd(base, tmp_path, toy_recipe.results(tmp_path), sft_weight=0.5, sgd=optimizer != RANK)
