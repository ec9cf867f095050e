"""A GPU without bf16, such as the T4: weights in bf16, and autocast to fp16 with its scaler."""

import json

import pytest
import torch
from safetensors.torch import load_file

from tests import toy_chat
from tests.gpu import needs_imitation
from tests.toy_chat import train, write_pairs

pytestmark = needs_imitation
pytest.importorskip("datasets")


@pytest.fixture(autouse=True)
def _t4(capability):
    capability(7, 5)


@pytest.fixture
def run(tmp_path):
    model = toy_chat.save_model(tmp_path / "model")
    config = json.loads((model / "config.json").read_text())
    (model / "config.json").write_text(json.dumps(config | {"dtype": "bfloat16"}))
    flags = ["--train_file", write_pairs(tmp_path / "mine.jsonl", 12), "--total_batch_size", 2, "--max_steps", 3]
    return model, [*flags, "--learning_rate", 3e-3, "--do_predict", "false", "--use_cpu", "false"]


def test_by_default_the_weights_stay_in_16_bits_and_the_model_computes_in_fp16(run, tmp_path, capsys):
    model, flags = run
    in_fp16 = train(model, tmp_path / "fp16", *flags)
    assert "--dtype bfloat16 --fp16 true" in capsys.readouterr().err
    assert {weight.dtype for weight in load_file(tmp_path / "fp16" / "model.safetensors").values()} == {torch.bfloat16}

    in_bf16 = train(model, tmp_path / "bf16", *flags, "--fp16", "false")
    assert "set fp16=True" in capsys.readouterr().err
    assert in_fp16["flora_skipped_updates"] == 0
    assert in_fp16["eval_loss"] == pytest.approx(in_bf16["eval_loss"], abs=0.02)
    assert in_fp16["eval_loss"] < in_fp16["before_loss"] - 0.1


def test_a_model_that_overflows_in_fp16_is_told_the_way_out(run, tmp_path, capsys):
    model, flags = run
    large = toy_chat.hf.AutoModelForCausalLM.from_pretrained(model)
    large.model.layers[0].mlp.down_proj.weight.data.mul_(1e9)
    large.save_pretrained(model)
    with pytest.raises(SystemExit, match="2"):
        train(model, tmp_path / "run", *flags, "--max_steps", 30, "--do_eval", "false")
    message = capsys.readouterr().err
    assert "so many were skipped" in message
    assert "overflows in float16. Pass --fp16 false" in message
    assert train(model, tmp_path / "run", *flags, "--fp16", "false")["flora_skipped_updates"] == 0
