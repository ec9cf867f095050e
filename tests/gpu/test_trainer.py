import pytest
import torch
import transformers as hf
from accelerate.state import AcceleratorState
from torch.nn.utils import parameters_to_vector

from flora_hf.compat.transformers import checkpointing_option
from tests import tiny
from tests.gpu import needs_cuda

pytestmark = needs_cuda

ON_DEVICE = {"use_cpu": False}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("precision", ["fp16", "bf16"])
def test_mixed_precision_on_16_bit_weights_learns_as_the_cpu_does(precision, tmp_path):
    gains = []
    for own, options in ((torch.bfloat16, {precision: True, **ON_DEVICE}), (torch.float32, {})):
        AcceleratorState._reset_state(reset_partial_state=True)
        run = tiny.trainer(tmp_path, tiny.build(dtype=own), max_steps=12, **options)
        run.train()
        gains.append(tiny.logged(run, "loss")[0] - tiny.logged(run, "loss")[-1])
    assert gains[1] > 0.3
    assert gains[0] == pytest.approx(gains[1], rel=0.15)


def test_a_resumed_run_ends_with_the_same_weights(tmp_path):
    options = {"max_steps": 4, "save_strategy": "steps", "save_steps": 2, **ON_DEVICE}
    straight = tiny.trained(tmp_path, tiny.build(dtype=torch.bfloat16), **options)
    resumed = tiny.trainer(tmp_path, tiny.build(dtype=torch.bfloat16), **options)
    resumed.train(str(tmp_path / "checkpoint-2"))
    tiny.assert_same(straight, resumed.model)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("name", "place"), [("llama", "disk"), ("gemma2", "cpu"), ("mixtral", "cpu")])
def test_offloaded_weights_end_as_those_on_the_device(name, place, tmp_path):
    tiny.build(name, torch.bfloat16, num_hidden_layers=3).save_pretrained(tmp_path / "start")
    away = dict.fromkeys(["model.embed_tokens", "model.layers", "lm_head"], place)
    maps = {"kept": {"": 0}, "offloaded": away | {"model.norm": 0, "model.rotary_emb": 0}}
    options = {"experts_implementation": "eager", "use_kernels": False}
    for run, places in maps.items():
        model = hf.AutoModelForCausalLM.from_pretrained(
            tmp_path / "start", device_map=places, offload_folder=tmp_path / "offload", **options
        )
        tiny.trained(tmp_path, model, **ON_DEVICE, **{checkpointing_option(): True}).save_pretrained(tmp_path / run)
    tiny.assert_same(*(hf.AutoModelForCausalLM.from_pretrained(tmp_path / run) for run in maps))


def test_checkpoints_on_the_host_change_nothing(tmp_path):
    option = checkpointing_option()
    on_host = {option: True, f"{option}_kwargs": {"offload": True}}
    tiny.assert_same(tiny.trained(tmp_path, **ON_DEVICE), tiny.trained(tmp_path, **ON_DEVICE, **on_host), 1e-5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("llama", {"optim_args": "rank=5,embeddings=true,beta1=0.9,kappa=2", checkpointing_option(): True}),
        ("gpt2", {"optim_args": "rank=5,embeddings=true,projection=gaussian,update=adafactor"}),
        ("t5", {"optim_args": "rank=5,embeddings=true"}),
    ],
    ids=str,
)
def test_mixed_precision_follows_a_run_in_fp32(name, options, tmp_path):
    start, norms, moves = parameters_to_vector(tiny.build(name).parameters()), [], []
    for precision in ({}, {"bf16": True}, {"fp16": True}):
        run = tiny.trainer(tmp_path, tiny.build(name), learning_rate=2e-3, **options, **precision, **ON_DEVICE)
        if run.accelerator.scaler:
            run.accelerator.scaler = torch.amp.GradScaler("cuda", 256.0)  # so that no first step overflows
        run.train()
        norms.append(tiny.logged(run, "grad_norm"))
        moves.append(parameters_to_vector(run.model.parameters()).cpu() - start)
    for norm, move in zip(norms[1:], moves[1:], strict=True):
        assert norm == pytest.approx(norms[0], rel=0.05)
        assert 0.95 < torch.cosine_similarity(move, moves[0], 0) < 1
