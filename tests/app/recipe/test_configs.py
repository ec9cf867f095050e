"""Each shipped config must parse, and its model and optimizer must build, which needs no weights."""

import pytest
import torch
import transformers as hf

from flora_hf import Flora
from flora_hf.app.files.configs import find_config, shipped_configs
from flora_hf.app.models import configs as models
from flora_hf.app.recipe.inputs.model import config_of
from flora_hf.app.recipe.settings.reading import merge_settings
from flora_hf.trainer.checks import check_arguments
from flora_hf.trainer.creation import resolve_config

# The published shapes of models whose configs the tests do not fetch, as changes to a smaller sibling's.
SIBLINGS = {
    "google-t5/t5-3b": (
        "google-t5/t5-small",
        "d_model=1024,d_ff=16384,d_kv=128,num_heads=32,num_layers=24,num_decoder_layers=24",
    ),
    "openai-community/gpt2-xl": ("openai-community/gpt2", "n_embd=1600,n_layer=48,n_head=25"),
    "google/vit-large-patch16-224": (
        "google/vit-base-patch16-224",
        "hidden_size=1024,intermediate_size=4096,num_hidden_layers=24,num_attention_heads=16",
    ),
}
MILLIONS_OF_WEIGHTS = {
    "t5-small": 60.5, "t5-3b": 2852, "gpt2-xl": 1558, "gpt2": 124.4, "vit-base": 86.6, "vit-large": 304.3,
    "llama-60m": 58.2, "llama-350m": 368.2, "llama-7b": 6739, "smollm2": 134.5,
}  # fmt: skip
# These name no model and no data.
GENERAL = ["chat", "preference", "text", "text-classification", "summarization", "translation"]
COMPLETE = [name for name in shipped_configs() if name not in GENERAL]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", COMPLETE)
def test_config_builds_its_model_and_optimizer_without_weights(name):
    recipe = merge_settings(find_config(name), [], "")
    options, args = recipe.run, hf.TrainingArguments(**recipe.training)
    check_arguments(args, flora := resolve_config(args))
    config = models.load_model_config(*SIBLINGS[options.model]) if options.model in SIBLINGS else config_of(options)
    kind = hf.AutoModelForImageClassification if options.task == "image-classification" else models.auto_class(config)
    with torch.device("meta"):
        model = kind.from_config(config)
    model.tie_weights()
    expected = next(size for start, size in MILLIONS_OF_WEIGHTS.items() if name.startswith(start))
    assert model.num_parameters() == pytest.approx(expected * 1e6, rel=0.002)
    assert Flora(model, config=flora).figures()["state_mib"] > 0
    assert (flora.beta1 is not None) == bool(options.from_scratch or options.model_type)


@pytest.mark.parametrize("name", COMPLETE)
def test_own_data_wins_over_a_configs_hub_name(name):
    options = merge_settings(find_config(name), [], "").task
    assert options.dataset_name
    assert merge_settings(find_config(name), [options.flag_of("train"), "mine"], "").task.dataset_name is None


@pytest.mark.parametrize("targets", ["[attn, mlp]", "'.*(attn|mlp).*'"])
def test_targets_mean_the_same_to_the_trainers_own_optimizers(targets, tmp_path):
    (config := tmp_path / "galore.yaml").write_text(
        f"model_name_or_path: any\ndataset_name: any\noptim: galore_adamw\noptim_target_modules: {targets}\n"
    )
    given = merge_settings(config, [], "").training["optim_target_modules"]
    assert hf.trainer_utils.check_target_module_exists(given, "model.layers.0.self_attn.q_proj")
    assert not hf.trainer_utils.check_target_module_exists(given, "lm_head")
