"""The oracle is the same run with the model in memory."""

import copy
import errno
import os
import re
import shutil
import sys

import peft
import pytest
import torch
import transformers as hf
from accelerate.utils.modeling import get_state_dict_offloaded_model

from flora_hf import Flora
from flora_hf.compat.transformers import checkpointing_option
from flora_hf.placement.offload import model as offload
from tests import launch, shallow, tiny
from tests.placement.offload.common import assert_same_values, checksums, load, saved

EVERYTHING = {"weight_decay": 0.1, "max_grad_norm": 0.5, "optim_args": "rank=5,beta1=0.9,kappa=2,embeddings=true"}
CHECKPOINTING = {"activation_checkpointing": True}


def both(folder, original, place, name="llama", **options):
    data = tiny.examples(name)
    return [tiny.trained(folder / where, load(original, where, name), data, **options) for where in ("memory", place)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "dtype", "options"),
    [("disk", torch.float32, {}), ("disk", torch.bfloat16, EVERYTHING | CHECKPOINTING),
     ("host", torch.bfloat16, {}), ("host", torch.float32, EVERYTHING | CHECKPOINTING),
     ("mixed", torch.bfloat16, EVERYTHING | CHECKPOINTING)],
)  # fmt: skip
def test_the_trainer_gives_the_weights_of_a_run_in_memory(place, dtype, options, tmp_path):
    original = saved(tmp_path, dtype=dtype)
    before = checksums(original)
    expected, model = both(tmp_path, original, place, **options)
    assert_same_values(model, expected)
    assert not any(torch.equal(value, model.state_dict()[key]) for key, value in load(original).state_dict().items())
    assert checksums(original) == before
    assert len(list(tmp_path.glob("offload/*"))) <= (sys.platform == "win32")  # there the temporary file has a name
    tiny.assert_plain(model)


@pytest.mark.parametrize(
    "options",
    [
        {"bf16": True},
        {"optim_args": "rank=full"},
        {"optim_args": "rank=5,layerwise=true", "max_grad_norm": 0},
        CHECKPOINTING | {"activation_checkpointing_kwargs": {"use_reentrant": True}},
    ],
    ids=str,
)
@pytest.mark.slow
def test_other_options_and_a_tied_head(options, tmp_path):
    original = saved(tmp_path, tie_word_embeddings=True, num_hidden_layers=1)
    assert_same_values(*both(tmp_path, original, "disk", max_steps=2, **options))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gpt2", "t5", "mixtral", "bert", "vit"])
def test_other_architectures_train_and_resume(name, tmp_path):
    original = saved(tmp_path, name, **shallow.one_block(name))
    options = EVERYTHING | {"save_strategy": "steps", "save_steps": 2, "gradient_accumulation_steps": 1}
    expected, model = both(tmp_path, original, "disk", name, **options)
    assert_same_values(model, expected)
    run = tiny.trainer(tmp_path / "again", load(original, "disk", name), tiny.examples(name), **options)
    run.train(str(tmp_path / "disk" / "checkpoint-2"))
    assert_same_values(run.model, expected)


def loop(model, optimizer, steps=2):
    for _ in range(steps):
        model(**tiny.batch()).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step()
        optimizer.zero_grad()


def test_a_plain_loop_after_a_pass_that_untied_the_weights_and_around_a_detach(tmp_path):
    original, models = saved(tmp_path, tie_word_embeddings=True, num_hidden_layers=1), []
    for place in ("memory", "disk"):
        models.append(model := load(original, place))
        model.model.layers[0].mlp.up_proj.weight.requires_grad_(False)
        model(**tiny.batch())
        optimizer = Flora(model, 1e-2, params=[{"params": [w for w in model.parameters() if w.requires_grad]}], rank=5)
        loop(model, optimizer)
        optimizer.detach()
        model(**tiny.batch())
        optimizer.attach()
        loop(model, optimizer)
        optimizer = Flora(model, 1e-2, rank=4)
        loop(model, optimizer)
    assert_same_values(*models)


def test_everything_that_reads_the_model_sees_the_trained_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(offload, "SHARD_BYTES", 8000)
    original, prompt = saved(tmp_path, tie_word_embeddings=True), tiny.batch()["input_ids"]
    expected, model = load(original), load(original, "disk")
    optimizers = [Flora(each, 1e-1, rank=5) for each in (expected, model)]
    for each, optimizer in zip((expected, model), optimizers, strict=True):
        loop(each, optimizer)
    for moment in ("attached", "detached"):
        with torch.inference_mode():
            assert torch.equal(model(prompt).logits, expected(prompt).logits)
        assert torch.equal(model.generate(prompt, max_new_tokens=4), expected.generate(prompt, max_new_tokens=4))
        model.save_pretrained(tmp_path / moment)
        assert len(list((tmp_path / moment).glob("*.safetensors"))) > 2
        assert_same_values(load(tmp_path / moment), expected)
        torch.testing.assert_close(get_state_dict_offloaded_model(model), dict(expected.state_dict()), rtol=0, atol=0)
        optimizers[1].detach()


def test_edits_in_place_and_load_state_dict_reach_the_store(tmp_path):
    original, other = saved(tmp_path), tiny.build(seed=7)
    model = load(original, "disk")
    optimizer = Flora(model, rank=5)
    snapshots = model.lm_head.weight.detach().half(), model.lm_head.weight.detach().double()
    model.load_state_dict(other.state_dict())
    for each in (model, other):
        each.lm_head.weight.data[3:5].mul_(2)
        first, second = (layer.mlp.up_proj.weight.data for layer in each.model.layers)
        second.add_(first.neg_())
    assert_same_values(model, other)
    assert all(torch.equal(old, load(original).lm_head.weight.to(old.dtype)) for old in snapshots)
    with pytest.raises(TypeError, match="save_pretrained"):
        copy.deepcopy(model)
    with pytest.raises(RuntimeError, match="offloaded weight"):
        model.lm_head.weight.data = torch.zeros(tiny.VOCAB, 24)
    optimizer.detach()


@pytest.mark.slow
def test_the_best_model_is_loaded_at_the_end_and_checkpoints_stay_as_written(tmp_path):
    original, models = saved(tmp_path, num_hidden_layers=1), []
    options = {
        "save_strategy": "steps", "eval_strategy": "steps", "save_steps": 1, "eval_steps": 1, "max_steps": 3,
        "load_best_model_at_end": True, "greater_is_better": True, "metric_for_best_model": "loss",
    }  # fmt: skip
    for place in ("memory", "disk"):
        run = tiny.trainer(tmp_path / place, load(original, place), extras={"eval_dataset": tiny.examples()}, **options)
        run.train()
        assert run.state.best_global_step == 1
        models.append(run.model)
    assert_same_values(*models)
    before = checksums(tmp_path / "disk")
    tiny.trainer(tmp_path / "on", models[1]).train(str(tmp_path / "disk" / "checkpoint-1"))
    assert checksums(tmp_path / "disk") == before


def test_two_runs_with_one_offload_folder_do_not_meet(tmp_path):
    original = saved(tmp_path)
    models = [load(original, place) for place in ("disk", "disk", "memory")]
    optimizers = [Flora(model, lr, rank=5) for model, lr in zip(models, (1e-2, 1.0, 1e-2), strict=True)]
    for model, optimizer in zip(models, optimizers, strict=True):
        loop(model, optimizer)
    assert_same_values(models[0], models[2])


@pytest.mark.parametrize(("place", "message"), [("disk", "another offload_folder"), ("host", "another output_dir")])
def test_too_little_disk_is_found_at_start_up(place, message, tmp_path, monkeypatch):
    original = saved(tmp_path)
    model, usage = load(original, place), shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    with pytest.raises(ValueError, match=message):
        tiny.trained(tmp_path / "run", model, save_strategy="steps")
    assert torch.equal(model(**tiny.batch()).loss, load(original)(**tiny.batch()).loss)


@pytest.mark.slow
def test_a_disk_that_fills_stops_the_run_and_the_last_checkpoint_resumes(tmp_path, monkeypatch):
    original, options = saved(tmp_path, num_hidden_layers=1), {"save_strategy": "steps", "save_steps": 1}

    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_the_disk(model, **_):
        weight = model.lm_head.weight
        monkeypatch.setattr(weight.fetcher.blocks[0].storages[0]._region.store.file, "write", fail)

    run = tiny.trainer(tmp_path / "run", load(original, "disk"), **options)
    run.add_callback(tiny.Call(on_save=fill_the_disk))
    with pytest.raises(OSError, match="resume from the last checkpoint"):
        run.train()
    with pytest.raises(OSError, match="No space"):
        run.save_model(tmp_path / "half")
    monkeypatch.undo()
    run = tiny.trainer(tmp_path / "run", load(original, "disk"), **options)
    run.train(resume_from_checkpoint=True)
    assert_same_values(run.model, tiny.trained(tmp_path / "memory", load(original)))


def test_compiling_is_refused(tmp_path):
    with pytest.raises(ValueError, match="torch_compile"):
        tiny.trained(tmp_path, load(saved(tmp_path), "disk"), torch_compile=True)


@pytest.mark.slow
def test_the_example_in_the_manual_trains_and_saves(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, original = (launch.ROOT / "docs" / "offloading.md").read_text(encoding="utf-8"), saved(tmp_path)
    code = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    code = code.replace('{0: "2GiB", "cpu": "24GiB"}', '{"cpu": 25000}')
    code = code.replace("activation_checkpointing", checkpointing_option())  # as the manual says for older versions
    exec(code, given := {"name": original, "dataset": tiny.examples()})
    assert {"cpu", "disk"} == set(given["model"].hf_device_map.values())
    before, after = (load(folder).state_dict() for folder in (original, tmp_path / "outputs" / "run"))
    assert not any(torch.equal(before[key], after[key]) for key in before)


def test_weights_that_are_stored_fused_survive_small_shards(tmp_path, monkeypatch):
    monkeypatch.setattr(offload, "SHARD_BYTES", 3000)  # one matrix each
    sizes = {"vocab_size": 53, "hidden_size": 24, "intermediate_size": 40, "num_attention_heads": 2}
    hf.AutoModel.from_config(hf.AutoConfig.for_model("nomic_bert", num_hidden_layers=1, **sizes)).save_pretrained(
        tmp_path
    )
    model = hf.AutoModel.from_pretrained(tmp_path, device_map={"": "disk"}, offload_folder=tmp_path / "offload")
    Flora(model).detach()
    model.save_pretrained(tmp_path / "again")
    assert_same_values(*map(hf.AutoModel.from_pretrained, (tmp_path / "again", tmp_path)))


def test_a_list_around_the_model_does_not_make_it_one_block(tmp_path):
    model = load(saved(tmp_path), "disk")
    _optimizer = Flora(torch.nn.Sequential(model), rank=5)
    assert [len(block.storages) for block in model.lm_head.weight.fetcher.blocks] == [1, 7, 7, 1]


def test_adapters_on_offloaded_layers_are_refused(tmp_path):
    model = peft.get_peft_model(load(saved(tmp_path), "disk"), peft.LoraConfig(target_modules=["q_proj"]))
    with pytest.raises(ValueError, match=r"lora_A.*without adapters"):
        tiny.trained(tmp_path, model)


def test_a_map_that_would_leave_the_gpu_idle_is_refused(tmp_path, monkeypatch):
    run = tiny.trainer(tmp_path, load(saved(tmp_path), "disk"))
    monkeypatch.setattr(type(run.args), "device", torch.device("cuda", 0))
    with pytest.raises(ValueError, match="puts nothing on cuda:0"):
        run.train()
