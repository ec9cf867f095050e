"""Models whose weights transformers saves under other names: ViT's are renamed, Mixtral's experts are split."""

import pytest
import torch
from safetensors.torch import save_file

from tests import tiny
from tests.tiny import load_file


def run(folder, name, seed=0, dtype=torch.float32, **options):
    model, data = tiny.build(name, dtype, seed), tiny.examples(name, dtype=dtype)
    return tiny.trainer(folder, model, data, max_steps=4, save_strategy="steps", save_steps=2, **options)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", ["vit", "mixtral"])
def test_resumed_run_continues_bit_for_bit(name, dtype, tmp_path):
    uninterrupted, resumed = run(tmp_path, name, 0, dtype), run(tmp_path, name, 1, dtype)
    uninterrupted.train()
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    tiny.assert_same(uninterrupted.model, resumed.model)


def test_shards_and_a_weight_that_the_user_added_are_restored(tmp_path):
    uninterrupted, resumed = run(tmp_path, "vit", 0), run(tmp_path, "vit", 1)
    uninterrupted.model.added, resumed.model.added = torch.nn.Linear(2, 2), torch.nn.Linear(2, 2)
    uninterrupted.train()
    (tmp_path / "checkpoint-4" / "model.safetensors").unlink()
    uninterrupted.model.save_pretrained(tmp_path / "checkpoint-4", max_shard_size="10KB")
    loaded = {}
    resumed.add_callback(tiny.Call(on_train_begin=lambda model, **_: loaded.update(tiny.weights(model))))
    resumed.train(resume_from_checkpoint=True)
    torch.testing.assert_close(loaded, tiny.weights(uninterrupted.model), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["vit", "mixtral"])
def test_every_weight_of_the_best_model_is_restored(name, tmp_path):
    seen = {}
    spy = tiny.Call(on_step_end=lambda state, model, **_: seen.update({state.global_step: tiny.weights(model)}))
    scores = iter([1, 0])
    extras = {"eval_dataset": tiny.examples(name), "compute_metrics": lambda _: {"score": next(scores)}}
    options = {"eval_strategy": "steps", "eval_steps": 2, "metric_for_best_model": "score"}
    trainer = run(tmp_path, name, extras={**extras, "callbacks": [spy]}, load_best_model_at_end=True, **options)
    trainer.train()
    torch.testing.assert_close(tiny.weights(trainer.model), seen[2], rtol=0, atol=0)


def test_a_weight_that_the_checkpoint_lacks_is_named(tmp_path):
    run(tmp_path, "vit").train()
    weights = load_file(file := tmp_path / "checkpoint-4" / "model.safetensors")
    save_file({name: weight.clone() for name, weight in weights.items() if name != "classifier.bias"}, file)
    with pytest.raises(ValueError, match=r"checkpoint-4 holds nothing for 1 .* 'classifier.bias'"):
        run(tmp_path, "vit").train(resume_from_checkpoint=True)


def test_a_class_that_needs_more_than_its_config_is_named(tmp_path):
    class Scaled(type(tiny.build("vit"))):
        def __init__(self, config, scale):
            super().__init__(config)

    run(tmp_path, "vit").train()
    trainer = tiny.trainer(tmp_path, Scaled(tiny.build("vit").config, 2), tiny.examples("vit"))
    with pytest.raises(ValueError, match="Scaled that builds from its config alone"):
        trainer.train(resume_from_checkpoint=True)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["gpt2", "t5"])
def test_tied_weights_are_restored_without_a_warning_but_a_missing_one_is_not(name, tmp_path, monkeypatch):
    monkeypatch.setattr("transformers.trainer.logger.warning", (warnings := []).append)
    uninterrupted, resumed = run(tmp_path, name, 0), run(tmp_path, name, 1)
    uninterrupted.train()
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    tiny.assert_same(uninterrupted.model, resumed.model)
    assert "missing keys" not in str(warnings)

    weights = load_file(file := tmp_path / "checkpoint-2" / "model.safetensors")
    save_file({key: weight.clone() for key, weight in list(weights.items())[1:]}, file)
    run(tmp_path, name, 1).train(resume_from_checkpoint=str(file.parent))
    assert "missing keys" in str(warnings)
