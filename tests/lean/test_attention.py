import pytest
import torch
from torch.nn.functional import scaled_dot_product_attention

from flora_hf import Flora
from flora_hf.lean.cpu_attention import attend
from tests import tiny

MASKS = {
    "none": lambda dtype: {},
    "causal": lambda dtype: {"is_causal": True},
    "padding": lambda dtype: {"attn_mask": torch.arange(6)[:, None] > torch.arange(6)},  # the first query sees nothing
    "bias": lambda dtype: {"attn_mask": torch.randn(1, 3, 6, 6, dtype=dtype, requires_grad=True), "scale": 1.0},
}


@pytest.mark.parametrize("mask", MASKS)
def test_attention_has_torchs_value_and_first_and_second_derivatives(mask):
    parts = [torch.randn(2, 3, 6, 4, dtype=torch.float64, requires_grad=True) for _ in range(3)]
    options = {"dropout_p": 0.3, **MASKS[mask](torch.float64)}
    leaves = parts + ([options["attn_mask"]] if mask == "bias" else [])
    results = []
    for function in (attend, scaled_dot_product_attention):
        torch.manual_seed(1)
        output = function(*parts, **options)
        first = torch.autograd.grad(output.sin().sum(), leaves, retain_graph=True)
        (slope,) = torch.autograd.grad(output.sin().sum(), parts[0], create_graph=True)
        results.append((output, first, torch.autograd.grad(slope.square().sum(), leaves)))
    torch.testing.assert_close(*results, rtol=0, atol=1e-12)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("name", "dropout"), [("gpt2", {"attn_pdrop": 0.2}), ("t5", {"dropout_rate": 0.2})])
@pytest.mark.parametrize("precision", ["fp32", "autocast", "bf16"])
def test_a_model_with_dropout_keeps_less_and_gives_the_same_logits(name, dropout, precision):
    model = tiny.build(name, torch.bfloat16 if precision == "bf16" else torch.float32, **dropout)
    if model.config._attn_implementation != "sdpa":
        pytest.skip(f"this transformers has no sdpa for {name}")

    def forward():
        squares = {}

        def note(tensor):
            if tensor.shape[-2:] == (tiny.LENGTH, tiny.LENGTH) and tensor.shape[:-2].numel() == 4:  # rows × heads
                squares[tensor.data_ptr()] = tensor.nbytes
            return tensor

        torch.manual_seed(1)
        hooks = torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor)
        with hooks, torch.autocast("cpu", torch.bfloat16, enabled=precision == "autocast"):
            return model(**tiny.batch()).logits, sum(squares.values())

    expected, original_bytes = forward()
    _optimizer = Flora(model, rank=5)
    actual, our_bytes = forward()
    assert torch.equal(actual, expected)
    assert our_bytes * 12 == original_bytes * 5
