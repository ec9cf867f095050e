"""Multimodal checkpoints train on text, and come back complete."""

import json
import re

import pytest
import torch
import transformers as hf

from flora_hf.app.cli.main import main
from flora_hf.app.models import multimodal
from flora_hf.app.plan.predict import build_without_weights
from flora_hf.app.recipe.trainer import RecipeTrainer
from tests import toy_chat
from tests.app.models import checkpoints
from tests.app.models.checkpoints import FAMILIES, interrupt, reply_loss, save_multimodal, train, weights_in

EVERY_FAMILY = [
    name if name in ("mistral3", "qwen3_vl") else pytest.param(name, marks=pytest.mark.slow) for name in FAMILIES
]


def assert_complete(base, output, family):
    before, after = weights_in(base), weights_in(output)
    assert after.keys() == before.keys()
    unreached = [name for name in before if re.search(f"{FAMILIES[family][2]}|mtp", name)]
    assert unreached
    assert all(torch.equal(before[name], after[name]) for name in unreached)
    assert (output / "preprocessor_config.json").read_text() == checkpoints.PROCESSOR
    configs = [json.loads((folder / "config.json").read_text()) for folder in (base, output)]
    assert configs[1]["architectures"] == configs[0]["architectures"]
    assert configs[1]["text_config"]["use_cache"]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_planners_model_has_exactly_the_weights_that_text_gives_a_gradient(family):
    router = {"output_router_logits": True} if family == "qwen3_5_moe" else {}
    model = hf.AutoModelForMultimodalLM.from_config(config := checkpoints.config_of(family, **router))
    row = torch.arange(3, 12)[None]
    model(input_ids=row, labels=row).loss.backward()
    reached = {name for name, weight in model.named_parameters() if weight.grad is not None}
    assert {name for name, _ in build_without_weights(config, torch.float32).named_parameters()} == reached


@pytest.mark.parametrize("family", EVERY_FAMILY)
def test_a_run_has_the_stock_models_losses_and_saves_all_that_it_was_given(family, tmp_path, monkeypatch):
    model, moved = save_multimodal(base := tmp_path / "base", family), []
    words = hf.AutoTokenizer.from_pretrained(base)
    monkeypatch.setattr(
        RecipeTrainer, "_move_model_to_device", lambda _, model, device: moved.extend(model.state_dict())
    )
    results = train(base, output := tmp_path / "run", "--per_device_train_batch_size", 1)
    assert moved
    assert not [name for name in moved if re.search(FAMILIES[family][2], name)]
    assert_complete(base, output, family)
    assert results["before_loss"] == pytest.approx(expected := reply_loss(model, words), rel=1e-4)
    assert checkpoints.first_loss(output) == pytest.approx(expected, rel=1e-4)  # not a mean of the rows' means
    assert results["eval_loss"] == pytest.approx(reply_loss(type(model).from_pretrained(output), words), rel=1e-4)
    assert results["eval_loss"] < expected


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gemma3", "qwen3_5", "llava_next"])
@pytest.mark.parametrize("offloaded", [False, True])
def test_an_interrupted_run_resumes_to_the_same_complete_model(family, offloaded, tmp_path, monkeypatch):
    save_multimodal(base := tmp_path / "base", family)
    checkpoints.store(base, weights_in(base) | {"mtp.fc.weight": torch.randn(4, 4)})
    train(base, plain := tmp_path / "plain")
    if offloaded:
        checkpoints.offload_everything(monkeypatch)
    interrupt(base, output := tmp_path / "run")
    assert weights_in(output / "checkpoint-1").keys() == weights_in(base).keys()
    train(base, output)
    assert_complete(base, output, family)
    torch.testing.assert_close(weights_in(output), weights_in(plain), rtol=0, atol=1e-4 * offloaded)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gemma3", "llama4"])
def test_adapters_leave_out_the_vision_tower_and_load_into_the_complete_model(family, tmp_path):
    import peft

    model = save_multimodal(base := tmp_path / "base", family, num_hidden_layers=3)  # peft shortens 20 names or more
    interrupt(base, output := tmp_path / "run", "--lora_rank", 2)
    results = train(base, output, "--lora_rank", 2)
    adapted = peft.PeftModel.from_pretrained(model, output)
    assert not [name for name, _ in adapted.named_parameters() if "lora" in name and "vision" in name]
    assert reply_loss(adapted, toy_chat.tokenizer()) == pytest.approx(results["eval_loss"], rel=1e-4)
    assert results["eval_loss"] < results["before_loss"]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "saved"), [("qwen3_5", "ForCausalLM"), ("gemma3", "ForConditionalGeneration")])
def test_a_run_that_began_on_the_causal_class_goes_on_with_it(family, saved, tmp_path):
    save_multimodal(base := tmp_path / "base", family)
    interrupt(base, output := tmp_path / "run", "--as_causal_lm", "true")
    record = json.loads((output / "run.json").read_text())
    del record["settings"]["as_causal_lm"]
    (output / "run.json").write_text(json.dumps(record | {"format_version": 1}))
    state = torch.load(output / "checkpoint-1" / "optimizer.pt")
    assert any("vision" in name for name in state["param_groups"][0]["flora"]["weights"]) == (family == "gemma3")
    assert train(base, output)["train_steps"] == 2
    assert hf.AutoConfig.from_pretrained(output).architectures[0].endswith(saved)
    assert json.loads((output / "run.json").read_text())["settings"]["as_causal_lm"]


def test_a_template_that_only_the_processor_has_is_used_and_follows_a_new_one(tmp_path, capsys):
    save_multimodal(base := tmp_path / "base", "mistral3")
    (base / "chat_template.jinja").unlink()
    (base / "chat_template.json").write_text(json.dumps({"chat_template": "Marker" + toy_chat.CHATML}))
    (base / "LICENSE").write_text("Terms")
    (base / "private.jsonl").write_text("{}")
    main(
        [
            "preview",
            "chat",
            "--model_name_or_path",
            str(base),
            "--train_file",
            str(toy_chat.write_pairs(base / "x.jsonl")),
        ]
    )
    assert "Marker" in capsys.readouterr().out
    train(base, output := tmp_path / "run", "--chat_template", "Other" + toy_chat.CHATML)
    assert "Other" in json.loads((output / "chat_template.json").read_text())["chat_template"]
    assert (output / "LICENSE").read_text() == "Terms"
    assert not (output / "private.jsonl").exists()


def test_a_row_with_an_image_is_refused_if_the_checkpoint_has_no_processor(tmp_path, refused):
    save_multimodal(base := tmp_path / "base", "mistral3")
    turns = [{"role": "user", "content": [{"type": "image", "url": "a.png"}]}, {"role": "assistant", "content": "A"}]
    file = toy_chat.write(tmp_path / "mine.jsonl", [{"messages": turns}] * 4)
    assert "processor of" in refused(toy_chat.arguments(base, tmp_path / "run", "--train_file", file))


def test_a_model_that_needs_a_part_without_running_it_keeps_all_and_says_so(monkeypatch, caplog):
    forward = hf.Mistral3Model.forward

    def reads_the_tower(self, *args, **kwargs):
        assert self.vision_tower.dtype.is_floating_point
        return forward(self, *args, **kwargs)

    monkeypatch.setattr(hf.Mistral3Model, "forward", reads_the_tower)
    model = build_without_weights(checkpoints.config_of("mistral3"), torch.float32)
    assert not any(isinstance(module, multimodal.Absent) for module in model.modules())
    assert "all of it goes to the device" in caplog.text
