"""Checkpoints in FP8 and MXFP4 are unpacked, and other quantized ones are refused."""

import pytest
import torch
import transformers as hf
from transformers.quantizers.quantizer_finegrained_fp8 import FineGrainedFP8HfQuantizer
from transformers.quantizers.quantizer_mxfp4 import Mxfp4HfQuantizer

from flora_hf.app.models import quantized
from flora_hf.app.plan import advice
from flora_hf.app.plan.workload import Workload
from tests import toy_chat
from tests.app.models import checkpoints
from tests.app.models.checkpoints import EXPERTS, TEXT, edit_json, train, weights_in

FP8 = {"quant_method": "fp8", "activation_scheme": "dynamic", "weight_block_size": [8, 8]}
COMPRESSED = {
    "quant_method": "compressed-tensors", "format": "float-quantized",
    "config_groups": {"group_0": {"weights": {"type": "float", "num_bits": 8, "strategy": "channel"}}},
}  # fmt: skip
E2M1 = [0, 0.5, 1, 1.5, 2, 3, 4, 6]


def save_text_model(folder, kind, **options):
    words = toy_chat.tokenizer()
    config = hf.AutoConfig.for_model(kind, **TEXT | options, vocab_size=len(words), eos_token_id=words.eos_token_id)
    hf.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    words.save_pretrained(folder)


def pack(folder, quantization, packed):
    """Replace each weight by the tensors that `packed` gives for it, if any. Return what all the weights stand for."""
    stored, values = {}, {}
    for name, weight in weights_in(folder).items():
        parts, value = packed(name, weight) or ({name: weight.bfloat16()}, weight)
        stored, values[name] = stored | parts, value.bfloat16()
    checkpoints.store(folder, stored)
    edit_json(folder / "config.json", quantization_config=quantization, dtype=None)
    return values


def in_fp8(block, suffix="_scale_inv"):
    def packed(name, weight):
        if not name.endswith("_proj.weight") or "vision" in name:
            return None
        rows, columns = (size or side for size, side in zip(block, weight.shape, strict=True))
        scales = (torch.rand(-(-len(weight) // rows), -(-weight.shape[1] // columns)) + 1) / 100
        each = torch.kron(scales, torch.ones(rows, columns))[: len(weight), : weight.shape[1]]
        codes = (weight / each).to(torch.float8_e4m3fn)
        return {name: codes, name + suffix: scales}, codes.float() * each

    return packed


def in_mxfp4(name, weight):
    """Each byte has two numbers, the first in its low half, and 32 numbers share a power of two."""
    if not name.endswith(("experts.gate_up_proj", "experts.down_proj")):
        return None
    experts, inputs, outputs = weight.shape
    codes = torch.randint(16, (experts, outputs, inputs // 32, 32))
    exponents = torch.randint(120, 124, codes.shape[:-1])
    values = torch.tensor(E2M1)[codes % 8] * (1 - 2 * (codes // 8)) * 2.0 ** (exponents[..., None] - 127)
    parts = {f"{name}_blocks": (codes[..., ::2] + 16 * codes[..., 1::2]).byte(), f"{name}_scales": exponents.byte()}
    return parts, values.flatten(2).transpose(1, 2)


def fp8_experts(folder):
    save_text_model(folder, "qwen3_moe", **EXPERTS)
    return pack(folder, FP8, in_fp8((8, 8)))


def fp8_multimodal(folder):
    checkpoints.save_multimodal(folder, "mistral3")
    checkpoints.store(folder, weights_in(folder) | {"mtp.up_proj.weight": torch.randn(16, 8) / 10})
    return pack(folder, FP8, in_fp8((8, 8)))


def fp8_by_rows(folder):
    save_text_model(folder, "llama")
    return pack(folder, COMPRESSED, in_fp8((1, None), "_scale"))


def fp8_by_tensors(folder):
    """As Ministral 3 is published, with a scale for each layer's inputs too."""

    def packed(name, weight):
        if name.endswith("_proj.weight"):
            codes, scale = (weight * 64).to(torch.float8_e4m3fn), torch.tensor(1 / 64)
            scales = {f"{name}_scale_inv": scale, name.replace(".weight", ".activation_scale"): scale * 3}
            return {name: codes} | scales, codes.float() / 64
        return None

    checkpoints.save_multimodal(folder, "mistral3")
    return pack(folder, FP8 | {"activation_scheme": "static", "weight_block_size": None}, packed)


def fbgemm(folder):
    save_text_model(folder, "qwen3_moe", **EXPERTS)
    return pack(folder, {"quant_method": "fbgemm_fp8"}, in_fp8((1, None), "_scale"))


def mxfp4(folder):
    save_text_model(folder, "gpt_oss", num_local_experts=2, num_experts_per_tok=1)
    return pack(folder, {"quant_method": "mxfp4", "modules_to_not_convert": ["lm_head"]}, in_mxfp4)


@pytest.fixture(autouse=True)
def _device_runs_every_format(monkeypatch):
    """On a CPU transformers would unpack by itself, and on a recent GPU it does not."""
    for kind in (FineGrainedFP8HfQuantizer, Mxfp4HfQuantizer):
        monkeypatch.setattr(kind, "validate_environment", lambda *_, **__: None)


@pytest.mark.parametrize("offloaded", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("save", [fp8_experts, fp8_multimodal, fp8_by_rows, fp8_by_tensors, fbgemm, mxfp4])
def test_a_run_starts_from_the_unpacked_values_and_saves_a_plain_model(save, offloaded, tmp_path, monkeypatch):
    values = save(base := tmp_path / "base")
    if offloaded:
        checkpoints.offload_everything(monkeypatch)
    train(base, output := tmp_path / "run", "--learning_rate", 1e-30, "--max_steps", 1, "--do_eval", "false")
    torch.testing.assert_close(weights_in(output), values, rtol=0, atol=1e-20)
    assert "quantization" not in (output / "config.json").read_text()
    assert hf.AutoConfig.from_pretrained(output).dtype == torch.bfloat16


@pytest.mark.slow
@pytest.mark.parametrize("save", [fp8_multimodal, mxfp4])
def test_an_unpacked_model_learns_and_resumes(save, tmp_path):
    save(base := tmp_path / "base")
    results = train(base, tmp_path / "plain")
    assert results["eval_loss"] < results["before_loss"]
    checkpoints.interrupt(base, tmp_path / "run")
    train(base, tmp_path / "run")
    torch.testing.assert_close(weights_in(tmp_path / "run"), weights_in(tmp_path / "plain"), rtol=0, atol=0)


def test_the_plan_counts_two_bytes_for_each_weight_that_text_reaches(tmp_path):
    count = sum(values.numel() for name, values in fp8_multimodal(tmp_path).items() if "language_model" in name)
    model = advice._load(str(tmp_path), None, Workload(1, 16, 16, False, "gpu"))
    assert sum(weight.nbytes for weight in model.parameters()) == 2 * count


@pytest.mark.parametrize(
    ("packed", "reason"),
    [(in_fp8((24, 24)), "does not divide into blocks"), (in_fp8((24, 24), "_scales"), "does not apply")],
)
def test_what_transformers_would_unpack_wrongly_is_refused(packed, reason, tmp_path, refused):
    save_text_model(base := tmp_path / "base", "llama")
    pack(base, FP8 | {"weight_block_size": [24, 24]}, packed)
    assert reason in refused(checkpoints.command(base, tmp_path / "run"))


@pytest.mark.parametrize(
    "quantization",
    [
        {"quant_method": "bitsandbytes", "load_in_4bit": True},
        {"quant_method": "gptq", "bits": 4},
        {"quant_method": "awq", "bits": 4},
        COMPRESSED | {"format": "pack-quantized"},
        {"group_size": 64, "bits": 4},
    ],
    ids=["bitsandbytes", "gptq", "awq", "compressed-tensors", "mlx"],
)
def test_other_formats_are_refused_before_the_data_is_read(quantization, tmp_path, refused):
    hf.LlamaConfig(quantization_config=quantization).save_pretrained(base := tmp_path / "base")
    (file := tmp_path / "broken.jsonl").write_text("{")
    for command in (toy_chat.arguments(base, tmp_path / "run", "--train_file", file), ["plan", str(base)]):
        assert "Name the unquantized model" in refused(command)
    assert not (tmp_path / "run").exists()


def test_adapters_may_train_on_a_format_that_transformers_can_run(monkeypatch):
    config = hf.LlamaConfig(quantization_config={"quant_method": "bitsandbytes", "load_in_4bit": True})
    kind = hf.quantizers.auto.AUTO_QUANTIZER_MAPPING["bitsandbytes_4bit"]
    monkeypatch.setattr(kind, "validate_environment", lambda *_, **__: None)
    quantized.refuse_if_packed(config, only_runs=True)
    with pytest.raises(ValueError, match="to 4 bits with bitsandbytes"):
        quantized.refuse_if_packed(config)
