import weakref

import pytest
import torch

from flora_hf.compat.tensors import TorchDispatchMode
from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.lean import attention, grouped_heads
from tests import shallow, tiny
from tests.lean.parity import assert_trains_as_original, lean

HEADS = {"num_attention_heads": 6, "num_key_value_heads": 2}


@pytest.fixture(params=["takes groups", "needs repeats"])
def kernel(request, monkeypatch):
    """The second is CUDA's kernel for masks, for fp32 and for older GPUs."""
    if request.param == "needs repeats":
        monkeypatch.setattr(grouped_heads, "kernel_takes_groups", lambda *_: False)
    return request.param


def batch(padded):
    mask = torch.ones(2, tiny.LENGTH, dtype=torch.long)
    mask[0, :3] = not padded
    return {**tiny.batch(), "attention_mask": mask}


class KernelKeys(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.heads, self.storages = [], []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if "flash_attention" in str(func):
            self.heads.append(args[1].shape[1])
            self.storages += [weakref.ref(part.untyped_storage()) for part in args[1:3]]
        return func(*args, **(kwargs or {}))

    def kept_bytes(self):
        return sum(storage.nbytes() for reference in self.storages if (storage := reference()) is not None)


@pytest.mark.parametrize("padded", [False, True])
def test_no_repeated_head_is_kept_and_only_a_kernel_that_needs_them_gets_them(kernel, padded):
    model = tiny.build(**HEADS)
    with lean(model):
        model(**batch(not padded), use_cache=False)  # a pass with nothing to do must not end the watch for others
        with KernelKeys() as keys:
            _loss = model(**batch(padded), use_cache=False).loss
    unrepeated = 2 * 2 * (2 * 2 * tiny.LENGTH * 12 * 4)
    assert (keys.heads, keys.kept_bytes()) == (([2, 2], unrepeated) if kernel == "takes groups" else ([6, 6], 0))


@pytest.mark.mostly_slow
@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize("precision", ["fp32", "cuda bf16"])
@pytest.mark.parametrize(
    ("padded", "checkpointing", "dropout"), [(True, False, 0), (True, True, 0), (False, False, 0), (False, True, 0.2)]
)
def test_gradients_are_the_original_models(precision, padded, checkpointing, dropout):
    model = shallow.build(**HEADS, attention_dropout=float(dropout))
    if checkpointing:
        enable_checkpointing(model)
    assert_trains_as_original(model, batch(padded), precision)


@pytest.mark.parametrize("padded", [False, True])
def test_long_rows_get_the_fused_kernel_in_evaluation_too(padded, monkeypatch):
    monkeypatch.setattr(grouped_heads, "kernel_takes_groups", lambda *_: False)
    monkeypatch.setattr(attention, "LONG_ROW", 8)
    model = tiny.build(**HEADS).eval()
    expected = model(**batch(padded)).logits
    with lean(model):
        with torch.no_grad(), KernelKeys() as keys:
            model(**batch(padded))
        with torch.inference_mode():
            torch.testing.assert_close(model(**batch(padded)).logits, expected)
    assert keys.heads == [6, 6]
