"""Compares a lean model with an unmodified copy."""

import copy
from contextlib import ExitStack, contextmanager, nullcontext

import torch

from flora_hf import Flora
from flora_hf.compat.cuda_autocast import imitating_cuda_autocast
from flora_hf.compat.tensors import TorchDispatchMode
from flora_hf.lean.modules import LeanLayers
from tests import tiny

# The weights' dtype, autocast's, and the error allowed beside the norm of a gradient.
PRECISIONS = {
    "fp32": (torch.float32, None, 1e-4),
    "bf16": (torch.bfloat16, None, 5e-2),
    "cuda bf16": (torch.float32, torch.bfloat16, 5e-2),
    "cuda fp16": (torch.float32, torch.float16, 1e-2),
    "T4": (torch.bfloat16, torch.float16, 5e-2),
}


@contextmanager
def lean(model):
    with ExitStack() as undo:
        yield str(LeanLayers(model, undo))


def varied(model):
    """Norms start as ones or zeros, which would hide a wrong scale."""
    with torch.no_grad():
        for weight in model.parameters():
            if weight.ndim == 1:
                weight.add_(torch.randn_like(weight), alpha=0.3)
    return model


def loss_of(model, batch, autocast=None):
    torch.manual_seed(1)
    with imitating_cuda_autocast() if autocast else nullcontext():
        with torch.autocast("cpu", autocast, enabled=autocast is not None):
            loss = model(**batch, use_cache=False).loss
        (loss * 64).backward()
    return loss.detach()


def assert_sketches_match(optimizer, model, original, tolerance, floor):
    """`floor` is the share of the largest gradient's norm that is added to each one's own."""
    largest = max(twin.grad.float().norm() for twin in original.parameters() if twin.grad is not None)
    for (name, weight), twin in zip(model.named_parameters(), original.parameters(), strict=True):
        if twin.grad is not None:
            sketch = tiny.sketch_of(optimizer, weight)
            expected = sketch.compress(twin.grad.float())
            assert (sketch.stored - expected).norm() <= tolerance * (expected.norm() + floor * largest), name


def assert_trains_as_original(model, batch, precision="fp32", **options):
    dtype, autocast, tolerance = PRECISIONS[precision]
    original = copy.deepcopy(varied(model).to(dtype))
    optimizer = Flora(model, **{"rank": 5, "embeddings": True, "chunked_loss": True, **options})
    torch.testing.assert_close(
        loss_of(model, batch, autocast), loss_of(original, batch, autocast), rtol=tolerance / 10, atol=0
    )
    assert_sketches_match(optimizer, model, original, tolerance, floor=1e-3)
    optimizer.detach()
    tiny.assert_plain(model)


def kept_bytes(model, run):
    """What autograd keeps of `run()`, beside the weights."""
    weights, kept = {weight.untyped_storage().data_ptr() for weight in model.parameters()}, {}

    def note(tensor):
        storage = tensor.untyped_storage()
        if storage.data_ptr() not in weights:
            kept[storage.data_ptr()] = storage
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        run()
    return sum(storage.nbytes() for storage in kept.values())


class Work(TorchDispatchMode):
    """Counts the multiply-adds of products of two matrices."""

    multiply_adds = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in ("mm", "addmm", "addmm_"):
            self.multiply_adds += args[-2].numel() * args[-1].shape[1]
        return func(*args, **(kwargs or {}))
