"""`--to lora`, checked in PEFT, and training on from an adapter."""

import json
import shutil

import peft
import pytest
import torch
from safetensors.torch import load_file

from flora_hf.app.export import factors, ranks
from tests import toy_chat, toy_recipe
from tests.app.export import runs

pytestmark = pytest.mark.filterwarnings("ignore:.*(tie_word_embeddings|fan_in_fan_out|save_embedding_layers)")
FAMILIES = ["qwen3_moe", "gpt2", "gemma2", "gpt_oss", "mixtral", "llama4_text", "qwen3_5_text", "nemotron_h", "opt"]


def in_peft(base, adapter, **options):
    return peft.PeftModel.from_pretrained(runs.load(base, **options), adapter).eval()


def test_the_default_rank_is_the_lowest_that_keeps_the_gain_and_peft_gives_the_reported_loss(run, tmp_path):
    report = runs.export(run.path, "lora", tmp_path / "out")
    assert report["base_loss"] == pytest.approx(run.results["before_loss"], abs=1e-4)
    assert report["trained_loss"] == pytest.approx(run.results["eval_loss"], abs=1e-4)
    assert runs.held_out_loss(in_peft(run.base, tmp_path / "out")) == pytest.approx(report["exported_loss"], abs=1e-4)
    loaded = runs.load_adapter(tmp_path / "out", run.base)
    assert runs.held_out_loss(loaded) == pytest.approx(report["exported_loss"], abs=1e-4)
    assert report["share_of_gain"] >= 0.98
    assert runs.export(run.path, "lora", tmp_path / "half", "--rank", report["rank"] // 2)["share_of_gain"] < 0.98


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", FAMILIES)
def test_at_full_rank_the_adapter_is_the_trained_model_and_trains_on(name, tmp_path):
    options = {"max_position_embeddings": 64} if name == "opt" else {}
    base = runs.save_base(tmp_path / "base", name, **options)
    runs.train(base, tmp_path)
    report = runs.export(tmp_path / "run", "lora", tmp_path / "out", "--rank", 48)
    assert report["share_of_gain"] == pytest.approx(1, abs=0.1 if name == "nemotron_h" else 0.03)  # lacks out_proj
    assert runs.held_out_loss(in_peft(base, tmp_path / "out")) == pytest.approx(report["exported_loss"], abs=1e-4)
    (tmp_path / "next").mkdir()
    results = runs.train(tmp_path / "out", tmp_path / "next", "--max_steps", 1)
    assert results["before_loss"] == pytest.approx(report["exported_loss"], abs=1e-4)


@pytest.mark.parametrize("name", ["llama", "qwen3_moe", "gpt_oss"])
def test_a_change_of_rank_two_is_kept_exactly_however_its_weights_are_stored(name, tmp_path, monkeypatch):
    monkeypatch.setattr(factors, "RIDGE", 1e-9)
    monkeypatch.setattr("flora_hf.app.export.rows.MICRO_BATCH_TOKENS", 64)
    monkeypatch.setattr(ranks, "SPARED_SHARE", -9)
    base = runs.save_base(tmp_path / "base", name)
    model, generator = runs.load(base), torch.Generator().manual_seed(0)
    with torch.no_grad():
        for weight in (weight for key, weight in model.named_parameters() if weight.ndim >= 2 and "bias" not in key):
            left, right = (torch.randn(*weight.shape[:-2], size, 2, generator=generator) for size in weight.shape[-2:])
            weight += 0.02 * left @ right.mT
    model.save_pretrained(tmp_path / "run")
    toy_chat.tokenizer().save_pretrained(tmp_path / "run")
    flags = "--base", base, "--rank", 2, *runs.data_flags(tmp_path)
    runs.export(tmp_path / "run", "lora", tmp_path / "out", *flags)
    merged = dict(in_peft(base, tmp_path / "out").merge_and_unload().named_parameters())
    for key, weight in model.named_parameters():
        torch.testing.assert_close(merged[key], weight, atol=3e-3, rtol=0)


def test_the_adapter_keeps_what_the_rows_use_and_not_what_is_largest(tmp_path):
    base = runs.save_base(tmp_path / "base")
    model = runs.load(base)
    with torch.no_grad():
        model.model.layers[0].input_layernorm.weight[0] = 0  # so no input has this direction
        model.save_pretrained(base)
        weight = model.model.layers[0].self_attn.q_proj.weight
        weight[1, 0] += 0.5
        weight[2, 3] += 0.1
    model.save_pretrained(tmp_path / "run")
    toy_chat.tokenizer().save_pretrained(tmp_path / "run")
    runs.export(tmp_path / "run", "lora", tmp_path / "out", "--base", base, "--rank", 1, *runs.data_flags(tmp_path))
    down, up = (values.float() for _, values in sorted(load_file(tmp_path / "out/adapter_model.safetensors").items()))
    assert [float((up @ down)[place]) for place in ((2, 3), (1, 0))] == pytest.approx([0.1, 0], abs=2e-3)


@pytest.mark.parametrize("spare", [3, 16])
def test_a_low_rank_changes_the_outputs_by_as_much_as_the_full_change(spare, tmp_path, monkeypatch):
    monkeypatch.setattr(factors, "SPARE_DIRECTIONS", spare)  # with few, much of the norm is estimated
    monkeypatch.setattr("flora_hf.app.export.rows.MICRO_BATCH_TOKENS", 64)
    base = runs.save_base(tmp_path / "base")
    model = runs.load(base)
    layer, inputs = model.model.layers[0].self_attn.q_proj, []
    change = 0.02 * torch.randn(layer.weight.shape, generator=torch.Generator().manual_seed(0))
    layer.weight.data += change
    model.save_pretrained(tmp_path / "run")
    toy_chat.tokenizer().save_pretrained(tmp_path / "run")
    add_inputs = factors._Finder._add_inputs

    def recorded(self, name, *more):
        inputs.extend([more[-1].flatten(0, -2)] * ("0.self_attn.q_proj" in name))
        add_inputs(self, name, *more)

    monkeypatch.setattr(factors._Finder, "_add_inputs", recorded)
    runs.export(tmp_path / "run", "lora", tmp_path / "out", "--base", base, "--rank", 1, *runs.data_flags(tmp_path))
    down, up = (values.float() for _, values in sorted(load_file(tmp_path / "out/adapter_model.safetensors").items()))
    whole, kept = (torch.cat(inputs) @ matrix.T for matrix in (change, up @ down))
    assert torch.linalg.svdvals(whole)[0] < 0.8 * whole.norm()
    assert float(kept.norm() / whole.norm()) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(("spared", "parts"), [(9, []), (-9, ["embeddings", "norms"])])
def test_embeddings_and_norms_are_left_out_only_if_that_costs_little(run, spared, parts, tmp_path, monkeypatch):
    monkeypatch.setattr(ranks, "SPARED_SHARE", spared)
    report = runs.export(run.path, "lora", tmp_path / "out", "--rank", 1)
    names = " ".join(load_file(tmp_path / "out" / "adapter_model.safetensors"))
    assert report["parts"] == parts
    assert {part in names for part in ("embed_tokens", "lm_head", "layernorm", "bias")} == {bool(parts)}
    assert report["cost_of_leaving_out"]["embeddings"] > 0
    assert runs.held_out_loss(in_peft(run.base, tmp_path / "out")) == pytest.approx(report["exported_loss"], abs=1e-4)


def test_an_adapter_is_blended_too(run, tmp_path):
    blended = runs.export(run.path, "model", tmp_path / "model", "--blend", 0.5)
    adapter = runs.export(run.path, "lora", tmp_path / "lora", "--blend", 0.5, "--rank", 24)
    assert adapter["share_of_gain"] == pytest.approx(blended["share_of_gain"], abs=0.02)
    assert blended["share_of_gain"] < 0.9


def test_an_encoder_decoder_gives_the_reported_loss(t5_recipe, tmp_path):
    results = toy_recipe.train(t5_recipe, tmp_path / "run", "--do_predict", "false")
    report = runs.export(tmp_path / "run", "lora", tmp_path / "out", "--rank", 24)
    assert report["trained_loss"] == pytest.approx(results["eval_loss"], abs=0.03)  # the run's is a mean of means
    assert report["share_of_gain"] == pytest.approx(1, abs=0.02)


def test_a_run_of_lora_is_merged_for_the_other_targets(run, tmp_path, refused):
    results = runs.train(run.base, tmp_path, "--lora_rank", 4)
    report = runs.export(tmp_path / "run", "model", tmp_path / "out")
    assert report["exported_loss"] == pytest.approx(results["eval_loss"], abs=1e-4)
    assert runs.held_out_loss(runs.load(tmp_path / "out")) == pytest.approx(results["eval_loss"], abs=1e-4)
    again = toy_chat.arguments(tmp_path / "run", tmp_path / "more", *runs.data_flags(tmp_path), "--lora_rank", 2)
    assert "Drop --lora_rank" in refused(again)


@pytest.mark.parametrize("options", [{"use_dora": True}, {"use_rslora": True, "modules_to_save": ["lm_head"]}])
def test_training_starts_from_what_peft_computes_with_an_adapter_that_has_no_tokenizer(run, options, tmp_path):
    config = peft.LoraConfig(r=2, target_modules=["v_proj", "up_proj"], init_lora_weights=False, **options)
    adapted = peft.get_peft_model(runs.load(run.base), config).eval()
    with torch.no_grad():
        for weight in (weight for weight in adapted.parameters() if weight.requires_grad):
            weight *= 1.5
    adapted.save_pretrained(tmp_path / "adapter", save_embedding_layers=False)
    results = runs.train(tmp_path / "adapter", tmp_path, "--max_steps", 1)
    assert results["before_loss"] == pytest.approx(runs.held_out_loss(adapted), abs=1e-4)
    assert runs.held_out_loss(runs.load(tmp_path / "run")) == pytest.approx(results["eval_loss"], abs=1e-4)
    assert not list((tmp_path / "run").glob(".offloaded*"))
    assert runs.export(tmp_path / "run", "model", tmp_path / "out")["base"] == str(run.base)


def test_an_adapter_of_another_model_is_refused(run, tmp_path, refused):
    runs.export(run.path, "lora", adapter := tmp_path / "adapter", "--rank", 1)
    config = json.loads((adapter / "adapter_config.json").read_text())
    other = runs.save_base(tmp_path / "other", attention_bias=True, intermediate_size=16)
    (adapter / "adapter_config.json").write_text(json.dumps(config | {"base_model_name_or_path": str(other)}))
    assert "does not fit" in refused(toy_chat.arguments(adapter, tmp_path / "run", *runs.data_flags(tmp_path)))
    assert not (tmp_path / "run").exists()


def test_without_held_out_rows_the_rank_is_not_chosen_and_no_gain_is_claimed(run, tmp_path, capsys):
    script = shutil.copytree(run.path, tmp_path / "script", ignore=shutil.ignore_patterns("run.json"))
    report = runs.export(
        script, "lora", tmp_path / "out", "--base", run.base, "--train_file", run.folder / "rows.jsonl"
    )
    shown = capsys.readouterr()
    assert (report["rank"], "share_of_gain" in report) == (32, False)
    assert "No rows are held out" in shown.err
    assert "not measured" in shown.out


def test_a_peft_that_would_drop_the_biases_is_refused(run, tmp_path, monkeypatch, refused):
    monkeypatch.setattr(peft, "__version__", "0.20.0")
    assert "peft 0.21 or later, and 0.20.0 is installed" in refused(runs.arguments(run.path, "lora", tmp_path / "out"))
    assert not (tmp_path / "out").exists()
