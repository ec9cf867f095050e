from dataclasses import replace

import pytest
import torch
import transformers as hf
from torch.nn.attention import SDPBackend

from flora_hf.app.plan.kernels import attention_kernel
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.predict import build_without_weights, predict
from flora_hf.app.plan.workload import Workload
from flora_hf.compat.planning import attention_kernel_on
from flora_hf.compat.tensors import MemoryOnlyMode

FLASH, EFFICIENT, MATH = SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH
ADAMW, FLORA = Method("adamw_torch_fused"), Method.flora("rank=8")
GROUPED = hf.LlamaConfig(
    hidden_size=64,
    intermediate_size=64,
    num_hidden_layers=1,
    num_attention_heads=8,
    num_key_value_heads=2,
    vocab_size=99,
)


def parts(dtype, shared_heads, width=64):
    return [torch.empty(1, heads, 9, width, dtype=dtype) for heads in (8, shared_heads, shared_heads)]


@pytest.mark.parametrize(
    ("capability", "tensors", "masked", "expected"),
    [
        (8.6, parts(torch.bfloat16, 2), False, FLASH),
        (8.6, parts(torch.bfloat16, 8), True, EFFICIENT),
        (8.6, parts(torch.bfloat16, 8, 208), False, EFFICIENT),
        (8.6, parts(torch.float32, 8), False, EFFICIENT),
        (8.6, parts(torch.float32, 2), False, MATH),
        (7.5, parts(torch.float16, 8), False, EFFICIENT),
        (7.5, parts(torch.float16, 2), False, MATH),
        (7.5, parts(torch.bfloat16, 8), False, MATH),
    ],
)
def test_the_choice_of_kernel(capability, tensors, masked, expected):
    assert attention_kernel(capability, tensors, torch.ones(9, 9) if masked else None, 0.0, False) == expected


def test_torch_can_be_asked_in_the_middle_of_a_trace():
    with MemoryOnlyMode():
        asked = [attention_kernel_on("cpu", parts(torch.float32, 8), None, dropout_p=p) for p in (0.0, 0.1)]
    assert asked == [FLASH, MATH]


@pytest.mark.slow
def test_grouped_heads_in_fp32_keep_every_score_unless_lean_or_autocast():
    model, workload = build_without_weights(GROUPED, torch.float32), Workload(2, 512, 512, False, "gpu", capability=8.6)
    scores = 2 * 8 * 512 * 512 * 4
    assert predict(model, ADAMW, workload).activations > 2 * scores
    for lean in (predict(model, FLORA, workload), predict(model, ADAMW, replace(workload, autocast="bfloat16"))):
        assert not lean.keeps_scores
        assert lean.activations < scores


@pytest.mark.slow
def test_checkpoints_on_the_host_leave_the_gpu():
    config = hf.LlamaConfig(**{**GROUPED.to_diff_dict(), "num_hidden_layers": 12})
    model = build_without_weights(config, torch.bfloat16)
    workload = Workload(1, 512, 512, True, "gpu", capability=8.6, accumulation=8)
    kept, sent = (predict(model, FLORA, replace(workload, host_checkpoints=on_host)) for on_host in (False, True))
    assert sent.host_checkpoints == 12 * 512 * 64 * 2
    assert kept.peak - sent.peak == pytest.approx(sent.host_checkpoints, rel=0.1)
