"""`--to model` and `--blend`, finding the base, and what a failed export leaves."""

import shutil

import pytest
import torch
import transformers as hf

from flora_hf.app.export import targets
from flora_hf.app.weights import saving
from flora_hf.app.weights.blockwise import Blockwise
from flora_hf.app.weights.stored import StoredModel
from flora_hf.trainer.checkpoints import weight_files
from tests import tiny, toy_chat
from tests.app.export import runs
from tests.app.models import checkpoints


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["qwen3_moe", "gpt2", "gpt_oss"])
def test_a_blend_is_the_dense_formula_under_the_stored_names(name, tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "SHARD_BYTES", 1000)
    monkeypatch.setattr(saving, "CHUNK_VALUES", 100)
    base = runs.save_base(tmp_path / "base", name)
    runs.train(base, tmp_path)
    report = runs.export(tmp_path / "run", "model", out := tmp_path / "out", "--blend", 0.7)
    before, after, blended = (runs.load(folder) for folder in (base, tmp_path / "run", out))
    for one, two, own in zip(before.parameters(), after.parameters(), blended.parameters(), strict=True):
        torch.testing.assert_close(own, one + 0.7 * (two - one))
    assert runs.held_out_loss(blended) == pytest.approx(report["exported_loss"], abs=1e-4)
    assert weight_files(out).keys() == weight_files(tmp_path / "run").keys()
    assert len({*weight_files(out).values()}) > 2
    assert hf.AutoTokenizer.from_pretrained(out).chat_template == toy_chat.CHATML


def test_a_blend_in_bfloat16_keeps_its_share_of_a_change_of_one_step(tmp_path):
    model = tiny.build(dtype=torch.bfloat16, hidden_size=96)
    with torch.no_grad():
        for folder, value in (("base", 1.0), ("run", 1 + 2**-7)):
            model.lm_head.weight.fill_(value)
            model.save_pretrained(tmp_path / folder)
    runs.export(tmp_path / "run", "model", tmp_path / "out", "--base", tmp_path / "base", "--blend", 0.3)
    change = runs.load(tmp_path / "out").lm_head.weight.double() - 1
    assert float(change.mean().detach()) == pytest.approx(0.3 * 2**-7, rel=0.15)


def test_only_one_block_is_in_memory_at_a_time(tmp_path):
    original = tiny.build(num_hidden_layers=3).eval()
    original.save_pretrained(tmp_path / "model")
    stored = StoredModel(str(tmp_path / "model"), tmp_path)
    blockwise, held = Blockwise(stored, torch.float32), []
    matrices = {name: weight for name, weight in blockwise.model.named_parameters() if weight.ndim == 2}

    def note(*_):
        held.append({name.split(".mlp")[0].split(".self")[0] for name, one in matrices.items() if any(one.stride())})

    for block in blockwise.model.model.layers:
        block.mlp.register_forward_hook(note)
    ids = tiny.batch()["input_ids"]
    with blockwise.running(stored.read, torch.device("cpu")):
        torch.testing.assert_close(blockwise.model(ids).logits, original(ids).logits)
    note()
    assert held == [{"model.layers.0"}, {"model.layers.1"}, {"model.layers.2"}, set()]
    assert all(weight.is_meta for weight in stored.model.parameters() if weight.ndim == 2)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("family", ["mistral3", "qwen3_5", "gemma3", "gemma4"])
def test_a_multimodal_model_is_exported_complete_and_as_an_adapter(family, tmp_path):
    model = checkpoints.save_multimodal(base := tmp_path / "base", family)
    checkpoints.store(base, checkpoints.weights_in(base) | {"mtp.fc.weight": torch.randn(4, 4)})
    results = checkpoints.train(base, tmp_path / "run")
    report = runs.export(tmp_path / "run", "model", tmp_path / "model", "--blend", 0.5)
    assert report["trained_loss"] == pytest.approx(results["eval_loss"], abs=1e-4)
    assert checkpoints.weights_in(tmp_path / "model").keys() == checkpoints.weights_in(base).keys()
    assert (tmp_path / "model" / "preprocessor_config.json").exists()
    report = runs.export(tmp_path / "run", "lora", tmp_path / "lora", "--rank", 8)
    loaded, words = runs.load_adapter(tmp_path / "lora", base, type(model)), hf.AutoTokenizer.from_pretrained(base)
    for model in (loaded, hf.pipeline("text-generation", str(tmp_path / "lora"), device="cpu").model):
        assert checkpoints.reply_loss(model, words) == pytest.approx(report["exported_loss"], abs=1e-4)


def test_added_tokens_are_blended_but_refused_in_an_adapter(run, tmp_path, refused):
    results = runs.train(run.base, tmp_path, "--special_tokens", "<plan>")
    report = runs.export(tmp_path / "run", "model", tmp_path / "out", "--blend", 0.5)
    assert report["base_loss"] == pytest.approx(results["before_loss"], abs=1e-4)
    assert runs.held_out_loss(runs.load(tmp_path / "out")) == pytest.approx(report["exported_loss"], abs=1e-4)
    assert "added tokens" in refused(runs.arguments(tmp_path / "run", "lora", tmp_path / "adapter"))


def test_a_wrong_base_is_refused_and_a_copy_of_the_right_one_is_not(run, tmp_path, refused):
    def error(base, model=run.path):
        return refused(runs.arguments(model, "model", tmp_path / "out", "--base", base, "--blend", 0.5))

    sibling = runs.load(run.base)
    with torch.no_grad():
        for weight in sibling.parameters():
            weight *= 1.02
    sibling.save_pretrained(tmp_path / "sibling")
    assert "not those that the run began with" in error(tmp_path / "sibling")
    assert "has the shape (16, 24)" in error(
        runs.save_base(tmp_path / "narrow", attention_bias=True, intermediate_size=16)
    )
    assert "has no" in error(runs.save_base(tmp_path / "deep", attention_bias=True, num_hidden_layers=3))
    script = shutil.copytree(run.path, tmp_path / "script", ignore=shutil.ignore_patterns("run.json"))
    assert "nothing in common" in error(runs.save_base(tmp_path / "other", attention_bias=True, seed=1), script)
    assert not list(tmp_path.glob("*out*"))
    runs.load(run.base, dtype=torch.bfloat16).save_pretrained(tmp_path / "copy", max_shard_size=9000)
    assert runs.export(run.path, "model", tmp_path / "out", "--base", tmp_path / "copy")["share_of_gain"] == 1


def test_a_run_that_trained_on_from_another_also_takes_that_ones_base(run, tmp_path):
    runs.train(run.path, tmp_path, "--max_steps", 1)
    report = runs.export(tmp_path / "run", "model", tmp_path / "out", "--base", run.base)
    assert report["runs"][0]["base_loss"] == pytest.approx(run.results["before_loss"], abs=1e-4)


def test_replayed_rows_are_not_taken_for_changed_data(run, tmp_path, capsys):
    runs.train(run.base, tmp_path, "--replay_file", run.folder / "rows.jsonl", "--max_steps", 1)
    runs.export(tmp_path / "run", "lora", tmp_path / "out", "--rank", 1, "--fit_steps", 0)
    assert "is not the run's" not in capsys.readouterr().err


def test_rows_that_the_run_held_out_itself_are_found_again_also_for_a_checkpoint(run, tmp_path, capsys):
    rows = toy_chat.write_pairs(tmp_path / "rows.jsonl", 60)
    results = toy_chat.train(run.base, tmp_path / "run", "--train_file", rows, "--learning_rate", 1e-2)
    report = runs.export(next((tmp_path / "run").glob("checkpoint-*")), "model", tmp_path / "out")
    assert (report["held_out_rows"], report["trained_loss"]) == (3, pytest.approx(results["eval_loss"], abs=1e-4))
    assert "is not the run's" not in capsys.readouterr().err
    toy_chat.write_pairs(rows, 61)
    runs.export(tmp_path / "run", "model", tmp_path / "changed")
    assert "is not the run's" in capsys.readouterr().err
    rows.unlink()
    assert "base_loss" not in runs.export(tmp_path / "run", "model", tmp_path / "gone")
    assert "So the gain is not measured" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("model --blend 1.5", "at most 1, not 1.5"),
        ("model --blend nan", "not nan"),
        ("lora --rank 0", "at least 1"),
        ("gguf --rank 8", "--rank is for --to lora"),
        ("lora --fit_steps -1", "0 or more, not -1"),
        ("model --no_check", "--no_check is for --to gguf or ollama"),
        ("lora --quantize q8_0", "--quantize is for"),
        ("model --learning_rate 1", "takes no --learning_rate"),
        ("model --blnd 1", "Unknown option 'blnd'"),
        ("lora --train_file absent.jsonl", "absent.jsonl"),
        ("lora --base ./absent", "does not exist"),
        ("onnx", "invalid choice"),
        ("ollama", "git clone"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(run, flags, words, tmp_path, refused, monkeypatch):
    monkeypatch.setenv("PATH", "")
    target, *others = flags.split()
    assert words in refused(runs.arguments(run.path, target, tmp_path / "out", *others))
    assert not list(tmp_path.iterdir())


def test_a_model_without_a_record_needs_its_base_and_rows_named(run, tmp_path, refused):
    assert "--base NAME" in refused(runs.arguments(run.base, "lora", tmp_path / "out"))
    assert "--train_file" in refused(runs.arguments(run.base, "lora", tmp_path / "out", "--base", run.base))
    same = runs.arguments(run.base, "lora", tmp_path / "out", "--base", run.base, *runs.data_flags(tmp_path))
    assert "matrices are those of" in refused(same)


def test_a_folder_with_files_is_left_alone(run, refused):
    assert "not an empty folder" in refused(runs.arguments(run.path, "model", run.path))


@pytest.mark.parametrize("error", [OSError("No space left on device"), KeyboardInterrupt()])
def test_an_export_that_fails_after_writing_its_weights_leaves_nothing(run, error, tmp_path, monkeypatch):
    def fail(*_):
        assert list(tmp_path.rglob("model.safetensors"))
        raise error

    monkeypatch.setattr(targets.source, "copy_all_but_weights", fail)
    with pytest.raises(SystemExit):
        runs.export(run.path, "model", tmp_path / "out")
    assert not list(tmp_path.iterdir())
