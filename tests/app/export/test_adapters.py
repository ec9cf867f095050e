"""`--to lora`, checked in PEFT, and training on from an adapter."""

import json
import re
import shutil

import peft
import pytest
import torch
import transformers as hf
from safetensors.torch import load_file

from flora_hf.app.export import distillation, factors
from flora_hf.app.weights.blockwise import Blockwise
from flora_hf.app.weights.stored import StoredModel
from tests import tiny, toy_chat, toy_recipe
from tests.app.export import runs

pytestmark = pytest.mark.filterwarnings("ignore:.*(tie_word_embeddings|fan_in_fan_out|save_embedding_layers)")
FAMILIES = ["qwen3_moe", "gpt2", "gemma2", "gpt_oss", "mixtral", "llama4_text", "qwen3_5_text", "nemotron_h", "opt"]
ALL_PARTS, UNFITTED = "--with_embeddings_and_norms", ("--fit_steps", 0)


def in_peft(base, adapter, **options):
    return peft.PeftModel.from_pretrained(runs.load(base, **options), adapter).eval()


def test_the_default_rank_is_the_lowest_that_keeps_the_gain_and_peft_gives_the_reported_loss(run, tmp_path):
    report = runs.export(run.path, "lora", tmp_path / "out", ALL_PARTS, *UNFITTED)
    assert report["base_loss"] == pytest.approx(run.results["before_loss"], abs=1e-4)
    assert report["trained_loss"] == pytest.approx(run.results["eval_loss"], abs=1e-4)
    assert runs.held_out_loss(in_peft(run.base, tmp_path / "out")) == pytest.approx(report["exported_loss"], abs=1e-4)
    loaded = runs.load_adapter(tmp_path / "out", run.base)
    assert runs.held_out_loss(loaded) == pytest.approx(report["exported_loss"], abs=1e-4)
    assert report["share_of_gain"] >= 0.98
    half = runs.export(run.path, "lora", tmp_path / "half", "--rank", report["rank"] // 2, ALL_PARTS, *UNFITTED)
    assert half["share_of_gain"] < 0.98


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", FAMILIES)
def test_at_full_rank_the_adapter_is_the_trained_model_and_trains_on(name, tmp_path):
    options = {"max_position_embeddings": 64} if name == "opt" else {}
    base = runs.save_base(tmp_path / "base", name, **options)
    runs.train(base, tmp_path)
    report = runs.export(tmp_path / "run", "lora", tmp_path / "out", "--rank", 48, ALL_PARTS, "--fit_steps", 2)
    assert report["share_of_gain"] == pytest.approx(1, abs=0.1 if name == "nemotron_h" else 0.03)  # lacks out_proj
    assert runs.held_out_loss(in_peft(base, tmp_path / "out")) == pytest.approx(report["exported_loss"], abs=1e-4)
    (tmp_path / "next").mkdir()
    results = runs.train(tmp_path / "out", tmp_path / "next", "--max_steps", 1)
    assert results["before_loss"] == pytest.approx(report["exported_loss"], abs=1e-4)


@pytest.mark.parametrize("name", ["llama", "qwen3_moe", "gpt_oss"])
def test_a_change_of_rank_two_is_kept_exactly_however_its_weights_are_stored(name, tmp_path, monkeypatch):
    monkeypatch.setattr(factors, "RIDGE", 1e-9)
    monkeypatch.setattr("flora_hf.app.export.rows.MICRO_BATCH_TOKENS", 64)
    base = runs.save_base(tmp_path / "base", name)
    model, generator = runs.load(base), torch.Generator().manual_seed(0)
    with torch.no_grad():
        for weight in (weight for key, weight in model.named_parameters() if weight.ndim >= 2 and "bias" not in key):
            left, right = (torch.randn(*weight.shape[:-2], size, 2, generator=generator) for size in weight.shape[-2:])
            weight += 0.02 * left @ right.mT
    model.save_pretrained(tmp_path / "run")
    toy_chat.tokenizer().save_pretrained(tmp_path / "run")
    flags = "--base", base, "--rank", 2, ALL_PARTS, *UNFITTED, *runs.data_flags(tmp_path)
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
    flags = "--base", base, "--rank", 1, *UNFITTED, *runs.data_flags(tmp_path)
    runs.export(tmp_path / "run", "lora", tmp_path / "out", *flags)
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
    flags = "--base", base, "--rank", 1, *UNFITTED, *runs.data_flags(tmp_path)
    runs.export(tmp_path / "run", "lora", tmp_path / "out", *flags)
    down, up = (values.float() for _, values in sorted(load_file(tmp_path / "out/adapter_model.safetensors").items()))
    whole, kept = (torch.cat(inputs) @ matrix.T for matrix in (change, up @ down))
    assert torch.linalg.svdvals(whole)[0] < 0.8 * whole.norm()
    assert float(kept.norm() / whole.norm()) == pytest.approx(1, abs=0.08)


def test_the_default_adapter_has_only_what_servers_take_and_gives_its_loss_however_it_is_loaded(run, tmp_path):
    report = runs.export(run.path, "lora", out := tmp_path / "out", "--rank", 8)
    config = json.loads((out / "adapter_config.json").read_text())
    assert (report["parts"], config["bias"], config["modules_to_save"]) == ([], "none", None)
    assert all(re.search(r"_proj\.lora_[AB]\.weight$", name) for name in load_file(out / "adapter_model.safetensors"))
    in_peft(run.base, out).merge_and_unload().save_pretrained(tmp_path / "merged")
    for model in (
        in_peft(run.base, out),
        runs.load(tmp_path / "merged"),
        hf.pipeline("text-generation", str(out)).model,
    ):
        assert runs.held_out_loss(model.cpu()) == pytest.approx(report["exported_loss"], abs=1e-4)
    assert len({file.stat().st_mode for file in out.iterdir()}) == 1


def test_fitting_makes_up_for_the_parts_that_are_left_out_and_a_poor_adapter_is_called_so(run, tmp_path, capsys):
    plain = runs.export(run.path, "lora", tmp_path / "plain", "--rank", 8, *UNFITTED)
    said = f"keeps only {plain['share_of_gain']:.0%} of the gain. An export with --to model keeps all"
    assert said in capsys.readouterr().out
    assert "keeps only" in (tmp_path / "plain" / "README.md").read_text()
    fitted = runs.export(run.path, "lora", tmp_path / "fitted", "--rank", 8)
    assert fitted["share_of_gain"] > plain["share_of_gain"] + 0.01


def test_an_adapter_is_left_unfitted_if_the_cpu_runs_out_of_memory(run, tmp_path, monkeypatch, capsys):
    def fail(*_):
        raise RuntimeError("DefaultCPUAllocator: can't allocate memory")

    monkeypatch.setattr(distillation, "kl_divergence", fail)
    assert runs.export(run.path, "lora", tmp_path / "out", "--rank", 2)["rank"] == 2
    assert "is not fitted, for lack of memory.\n" in capsys.readouterr().err


def test_the_gradients_of_fitting_are_those_of_a_model_that_is_all_in_memory(run, tmp_path):
    stored, ids = StoredModel(str(run.base), tmp_path), tiny.batch()["input_ids"]
    blockwise, config = Blockwise(stored, torch.float32), {"target_modules": "all-linear", "init_lora_weights": False}
    models = []
    for model in (runs.load(run.base), blockwise.model):
        torch.manual_seed(0)
        models.append(peft.get_peft_model(model, peft.LoraConfig(**config)))
    models[0](input_ids=ids, labels=ids).loss.backward()
    with blockwise.running(stored.read, torch.device("cpu"), with_gradients=True):
        models[1](input_ids=ids, labels=ids, use_cache=False).loss.backward()
    wanted, own = ([weight.grad for weight in model.parameters() if weight.requires_grad] for model in models)
    assert len(own) == 28
    torch.testing.assert_close(own, wanted)


def test_the_divergence_and_its_gradient_are_those_of_torch():
    logits, wanted = torch.randn(2, 70, 11, generator=torch.Generator().manual_seed(0))
    own = logits.clone().requires_grad_()
    loss = torch.nn.functional.kl_div(own.log_softmax(-1), wanted.softmax(-1), reduction="sum")
    loss.backward()
    torch.testing.assert_close(distillation.kl_divergence(logits, wanted), (loss, own.grad))


def test_a_flag_adds_the_embeddings_and_norms_for_peft(run, tmp_path, capsys):
    report = runs.export(run.path, "lora", tmp_path / "out", "--rank", 1, ALL_PARTS)
    names, shown = " ".join(load_file(tmp_path / "out" / "adapter_model.safetensors")), capsys.readouterr()
    assert report["parts"] == ["embeddings", "norms"]
    assert all(part in names for part in ("embed_tokens", "lm_head", "layernorm", "bias"))
    assert "Only PEFT loads this adapter" in shown.out
    assert "would add its change twice" in shown.err
    runs.export(tmp_path / "out", "model", tmp_path / "merged")
    for model in (in_peft(run.base, tmp_path / "out"), runs.load(tmp_path / "merged")):
        assert runs.held_out_loss(model) == pytest.approx(report["exported_loss"], abs=1e-4)


def test_an_adapter_is_blended_too(run, tmp_path):
    blended = runs.export(run.path, "model", tmp_path / "model", "--blend", 0.5)
    adapter = runs.export(run.path, "lora", tmp_path / "lora", "--blend", 0.5, "--rank", 24, ALL_PARTS)
    assert adapter["share_of_gain"] == pytest.approx(blended["share_of_gain"], abs=0.02)
    assert blended["share_of_gain"] < 0.9


def test_an_encoder_decoder_gives_the_reported_loss(t5_recipe, tmp_path):
    results = toy_recipe.train(t5_recipe, tmp_path / "run", "--do_predict", "false")
    report = runs.export(tmp_path / "run", "lora", tmp_path / "out", "--rank", 24, ALL_PARTS)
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
    command = toy_chat.arguments(adapter, tmp_path / "run", *runs.data_flags(tmp_path))
    assert "has other weights" in refused(command)
    (adapter / "export.json").unlink()
    assert "does not fit" in refused(command)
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
