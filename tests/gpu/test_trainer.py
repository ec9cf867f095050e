import pytest
import torch
import transformers as hf

from flora_hf.compat.transformers import checkpointing_option
from tests import tiny
from tests.gpu import DEVICE, needs_cuda, needs_device

pytestmark = needs_device

ON_DEVICE = {"use_cpu": DEVICE == "cpu"}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("precision", [pytest.param("fp16", marks=needs_cuda), "bf16"])
def test_mixed_precision_learns(precision, dtype, tmp_path):
    run = tiny.trainer(tmp_path, tiny.build(dtype=dtype), max_steps=30, **ON_DEVICE, **{precision: True})
    run.train()
    losses = tiny.logged(run, "loss")
    assert losses[-1] < 0.9 * losses[0]


def test_a_resumed_run_ends_with_the_same_weights(tmp_path):
    options = {"max_steps": 4, "save_strategy": "steps", "save_steps": 2, **ON_DEVICE}
    straight = tiny.trained(tmp_path, tiny.build(dtype=torch.bfloat16), **options)
    resumed = tiny.trainer(tmp_path, tiny.build(dtype=torch.bfloat16), **options)
    resumed.train(str(tmp_path / "checkpoint-2"))
    tiny.assert_same(straight, resumed.model)


@pytest.mark.parametrize("place", ["cpu", "disk"])
@pytest.mark.parametrize("name", ["llama", "gemma2", "mixtral"])
def test_offloaded_weights_end_as_those_on_the_device(name, place, tmp_path):
    tiny.build(name, torch.bfloat16, num_hidden_layers=4).save_pretrained(tmp_path / "start")
    device = 0 if DEVICE == "cuda" else DEVICE
    away = dict.fromkeys(["model.embed_tokens", "model.layers", "lm_head"], place)
    maps = {"kept": {"": device}, "offloaded": away | {"model.norm": device, "model.rotary_emb": device}}
    for run, places in maps.items():
        model = hf.AutoModelForCausalLM.from_pretrained(
            tmp_path / "start", device_map=places, offload_folder=tmp_path / "offload", experts_implementation="eager"
        )
        tiny.trained(tmp_path, model, **ON_DEVICE, **{checkpointing_option(): True}).save_pretrained(tmp_path / run)
    tiny.assert_same(*(hf.AutoModelForCausalLM.from_pretrained(tmp_path / run) for run in maps))


@needs_cuda
def test_checkpoints_on_the_host_change_nothing(tmp_path):
    option = checkpointing_option()
    on_host = {option: True, f"{option}_kwargs": {"offload": True}}
    tiny.assert_same(tiny.trained(tmp_path, **ON_DEVICE), tiny.trained(tmp_path, **ON_DEVICE, **on_host), 1e-5)
