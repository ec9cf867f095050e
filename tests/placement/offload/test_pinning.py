"""Pinning under a limit, as on Windows and WSL, with an imitation of CUDA's runtime."""

import gc
import mmap
from contextlib import contextmanager

import pytest
import torch

from flora_hf import Flora
from flora_hf.placement.offload import link, pinning
from tests import tiny
from tests.placement.offload.common import assert_same_values, load, saved

STAGING = 2 * 1024


class Cuda:
    """It is the backend, its runtime, every stream and every event."""

    def __init__(self, limit):
        self.limit, self.pinned, self.waits = limit, {}, 0

    def cudaHostRegister(self, address, size, flags):
        assert address % mmap.PAGESIZE == 0
        if sum(self.pinned.values()) + size > self.limit:
            return 2  # cudaErrorMemoryAllocation
        self.pinned[address] = size
        return 0

    def cudaHostUnregister(self, address):
        del self.pinned[address]

    def synchronize(self):
        self.waits += 1

    def _itself(self, *_):
        return self

    cudart = Stream = current_stream = record_event = wait_event = _itself

    @contextmanager
    def stream(self, _):
        yield


@pytest.fixture(autouse=True)
def _small_buffers(monkeypatch):
    monkeypatch.setattr(pinning, "STAGING_BUFFERS", 2)
    monkeypatch.setattr(pinning, "STAGING_BYTES", 1024)
    zeros = torch.zeros
    monkeypatch.setattr(torch, "zeros", lambda *args, **kw: zeros(*args, **kw) if kw.get("device") != "cuda" else None)


def train(model):
    optimizer = Flora(model, 1e-2, rank=5)
    for _ in range(2):
        model(**tiny.batch()).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    optimizer.detach()
    return model


@pytest.mark.parametrize(("limit", "place"), [(10**9, "host"), (20_000, "host"), (0, "host"), (STAGING, "disk")])
def test_training_is_the_same_however_much_can_be_pinned(limit, place, tmp_path, monkeypatch, caplog):
    cuda, original = Cuda(limit), saved(tmp_path)
    monkeypatch.setattr(link, "link_to", lambda device: link.StreamLink(device, cuda))
    model, expected = train(load(original, place)), train(load(original))
    assert_same_values(model, expected, 1e-6)

    matrices = sum(weight.nbytes for weight in expected.parameters() if weight.ndim == 2)
    fits = limit >= STAGING + matrices
    assert sum(cuda.pinned.values()) == (STAGING + matrices if fits else min(limit, STAGING))
    assert caplog.text.count("they all stay in ordinary memory") == (place == "host" and not fits)
    assert (cuda.waits > 100) == (not fits and limit >= STAGING)  # a buffer is reused only after its copy
    del model
    gc.collect()
    assert not cuda.pinned
