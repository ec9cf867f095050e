"""A GPU without bf16, such as the T4: weights in bf16, and an imitation of CUDA's autocast to fp16 with its scaler."""

import json

import pytest
import torch
from safetensors.torch import load_file

from flora_hf.app.recipe import attempts, precision
from flora_hf.app.recipe.training import RecipeTrainer
from flora_hf.compat.cuda_autocast import imitating_cuda_autocast
from flora_hf.compat.tensors import UNSCALE_ALL, TorchDispatchMode
from flora_hf.trainer import warnings
from tests import tiny, toy_chat
from tests.lean.parity import assert_trains_as_original
from tests.toy_chat import arguments, train, write_pairs


class CudasUnscaling(TorchDispatchMode):
    """CUDA's kernel takes no bf16 (pytorch/pytorch#127176), where the CPU's does."""

    calls = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if any(kind is not torch.Tensor for kind in types):
            return NotImplemented
        if func.overloadpacket is UNSCALE_ALL:
            self.calls += 1
            assert {gradient.dtype for gradient in args[0]} == {torch.float32}
        return func(*args, **(kwargs or {}))


@pytest.fixture
def t4(monkeypatch):
    """accelerate offers no fp16 on the CPU, so the Trainer gets by hand what it sets up for a GPU."""

    class T4Trainer(RecipeTrainer):
        def __init__(self, *positional, args, **kwargs):
            wants_fp16, args.fp16, args.mixed_precision = args.fp16, False, "no"
            super().__init__(*positional, args=args, **kwargs)
            if wants_fp16:
                args.fp16 = self.accelerator.native_amp = True
                self.accelerator.scaler = torch.amp.GradScaler("cpu", 8.0)
                self.compute_loss_context_manager = lambda: torch.autocast("cpu", torch.float16)
                self.accelerator.prepare_model = lambda model, **_: model
                self.accelerator.state._mixed_precision = "fp16"

    monkeypatch.setattr(attempts, "RecipeTrainer", T4Trainer)
    monkeypatch.setattr(precision, "cpu_has_bfloat16", lambda: True)
    for module in (precision, warnings):
        monkeypatch.setattr(module, "emulates_bfloat16", lambda _: True)
    with imitating_cuda_autocast():
        yield


@pytest.fixture
def run(tmp_path):
    model = toy_chat.save_model(tmp_path / "model")
    config = json.loads((model / "config.json").read_text())
    (model / "config.json").write_text(json.dumps(config | {"dtype": "bfloat16"}))
    flags = ["--train_file", write_pairs(tmp_path / "mine.jsonl", 12), "--total_batch_size", 2, "--max_steps", 3]
    return model, [*flags, "--learning_rate", 3e-3, "--do_predict", "false"]


def test_by_default_the_weights_stay_in_16_bits_and_the_model_computes_in_fp16(t4, run, tmp_path, capsys):
    model, flags = run
    with CudasUnscaling() as unscaling:
        in_fp16 = train(model, tmp_path / "fp16", *flags)
    assert unscaling.calls >= 3
    assert "--dtype bfloat16 --fp16 true" in capsys.readouterr().err
    assert {weight.dtype for weight in load_file(tmp_path / "fp16" / "model.safetensors").values()} == {torch.bfloat16}

    in_bf16 = train(model, tmp_path / "bf16", *flags, "--fp16", "false")
    assert "set fp16=True" in capsys.readouterr().err
    assert in_fp16["flora_skipped_updates"] == 0
    assert in_fp16["eval_loss"] == pytest.approx(in_bf16["eval_loss"], abs=0.02)
    assert in_fp16["eval_loss"] < in_fp16["before_loss"] - 0.1


def test_a_model_that_overflows_in_fp16_is_told_the_way_out(t4, run, tmp_path, refused):
    model, flags = run
    large = toy_chat.hf.AutoModelForCausalLM.from_pretrained(model)
    large.model.layers[0].mlp.down_proj.weight.data.mul_(1e9)
    large.save_pretrained(model)
    message = refused(arguments(model, tmp_path / "run", *flags, "--max_steps", 9, "--do_eval", "false"))
    assert "By update 4, so many were skipped" in message
    assert "overflows in float16. Pass --fp16 false" in message
    assert train(model, tmp_path / "run", *flags, "--fp16", "false")["flora_skipped_updates"] == 0


@pytest.mark.parametrize("name", ["llama", "gpt2", "gemma2", "gpt_oss", "qwen3_5_text"])
def test_sketches_of_bf16_weights_under_fp16_are_those_of_plain_autograd(name, small_pieces):
    every_expert = {"num_experts_per_tok": 4} if name == "gpt_oss" else {}  # so that rounding changes no routing
    model = tiny.build_family(name, **every_expert) if name in tiny.FAMILIES else tiny.build(name)
    assert_trains_as_original(model, tiny.batch(), "T4")
