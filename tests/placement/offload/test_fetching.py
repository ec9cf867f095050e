"""What crosses to the device and when, with a fake device whose streams keep vector clocks."""

import threading
import weakref
from collections import Counter
from contextlib import contextmanager
from itertools import pairwise

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from flora_hf import Flora
from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.placement.offload import link
from tests import tiny
from tests.placement.offload.common import assert_same_values, load, saved

LAYERS = 5


class Stream:
    def __init__(self, _=None):
        self.clock = Counter()

    def record_event(self):
        return self.clock.copy()

    def wait_event(self, event):
        self.clock |= event


class Device(link.StreamLink):
    """Reports a race where a stream touches a buffer without having waited for another stream's last use of it."""

    def __init__(self, device):
        self.computing, self._local = Stream(), threading.local()
        self.last_use, self.races, self.log, self.most_alive = {}, [], [], 0
        self._alive = 0
        super().__init__(device, self)

    Stream = Stream

    def current_stream(self, _=None):
        return getattr(self._local, "stream", self.computing)

    @contextmanager
    def stream(self, stream):
        self._local.stream = stream
        with Uses(self):
            yield
        del self._local.stream

    def editable(self, position, values):
        return values  # as on any device but the CPU

    def fetch_job(self, block, likes):
        self.log.append(("fetch", block[0]))
        with Uses(self, allocating=True):
            return super().fetch_job(block, likes)

    def write_job(self, stored, values):
        self.log.append(("write", stored))
        job, last = super().write_job(stored, values), self.last_use[values.untyped_storage().data_ptr()]

        def blocking():
            job()
            if self._write_stream.clock[last[0]] < last[1]:
                self.races.append(stored)

        return blocking

    def allocate(self, buffer):
        address, size = buffer.untyped_storage().data_ptr(), buffer.nbytes
        self.last_use[address] = None
        self.use(address, self.computing)  # the allocator hands out memory that queued kernels may still use
        self._alive += size
        self.most_alive = max(self.most_alive, self._alive)
        weakref.finalize(buffer.untyped_storage(), self._free, address, size)

    def _free(self, address, size):
        self.use(address, self.computing)
        del self.last_use[address]
        self._alive -= size

    def use(self, address, stream):
        # The stream that writes back only reads the buffer, and the fetcher waits for it before freeing that.
        if address in self.last_use and stream is not self._write_stream:
            if (last := self.last_use[address]) and stream.clock[last[0]] < last[1]:
                self.races.append(address)
            stream.clock[stream] += 1
            self.last_use[address] = stream, stream.clock[stream]


class Uses(TorchDispatchMode):
    def __init__(self, device, allocating=False):
        super().__init__()
        self.device, self.allocating = device, allocating

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if any(kind is not torch.Tensor for kind in types):
            return NotImplemented
        result = op(*args, **(kwargs or {}))
        if self.allocating:
            self.device.allocate(result)
        for tensor in tree_leaves(args):
            if isinstance(tensor, torch.Tensor) and not op.is_view and not tensor.is_sparse:
                self.device.use(tensor.untyped_storage().data_ptr(), self.device.current_stream())
        return result


def train(model, device=None, autocast=False, steps=2):
    enable_checkpointing(model)
    optimizer = Flora(model, 1e-2, rank=5, chunked_loss=True)
    for _ in range(steps):
        if device:
            device.log.clear()
        with Uses(device) if device else torch.enable_grad():
            with torch.autocast("cpu", enabled=autocast):
                loss = model(**tiny.batch()).loss
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
    return optimizer


@pytest.fixture
def device(monkeypatch):
    fake = Device(torch.device("cpu"))
    monkeypatch.setattr(link, "link_to", lambda _: fake)
    return fake


@pytest.mark.slow
@pytest.mark.parametrize(("place", "autocast"), [("host", False), ("disk", True)])
def test_two_blocks_at_most_are_on_the_device_and_every_use_waits_for_its_copy(place, autocast, device, tmp_path):
    original = saved(tmp_path, num_hidden_layers=LAYERS)
    model, expected = load(original, place), load(original)
    for each in (model, expected):
        each.model.layers[1].mlp.requires_grad_(False)  # torch's own layers save their weights for backward themselves
    optimizers = train(model, device, autocast), train(expected, None, autocast)
    assert_same_values(model, expected, 1e-6)  # torch's own layers multiply a tensor subclass in another order
    optimizers[0].detach()
    assert not device.races
    assert not device.last_use
    assert device.most_alive == 2 * sum(w.nbytes for w in expected.model.layers[0].parameters() if w.ndim == 2)


@pytest.mark.parametrize("careless", ["computing", "_copy_stream", "_write_stream"])
def test_the_fake_device_notices_a_missing_wait(careless, device, tmp_path):
    getattr(device, careless).wait_event = lambda _: None
    train(load(saved(tmp_path), "host"), device, steps=1)
    assert device.races


@pytest.mark.slow
def test_a_block_is_written_once_in_a_step_while_the_next_one_is_fetched(device, tmp_path):
    model = load(saved(tmp_path, num_hidden_layers=LAYERS), "host")
    optimizer = train(model, device, steps=3)
    blocks = model.lm_head.weight.fetcher.blocks
    assert max(Counter(stored for what, stored in device.log if what == "fetch").values()) == 2
    assert Counter(stored for what, stored in device.log if what == "write") == {
        stored: 1 for block in blocks for stored in block.storages
    }
    for block, following in pairwise(blocks[2:]):  # the first layer is still there from the backward pass
        first_write = min(device.log.index(("write", stored)) for stored in block.storages)
        assert device.log[first_write - 1] == ("fetch", following.storages[0])
    optimizer.detach()


@pytest.mark.slow
def test_each_block_is_prefetched_before_the_one_ahead_of_it_computes(device, tmp_path):
    model = load(saved(tmp_path, num_hidden_layers=LAYERS), "host")
    optimizer = train(model, device)
    fetcher, asked = model.lm_head.weight.fetcher, []
    for layer in model.model.layers:
        layer.self_attn.k_proj.register_forward_pre_hook(lambda *_: asked.append(fetcher._prefetch[0]))
    model(**tiny.batch()).loss.backward()
    assert asked[:LAYERS] == [2, 3, 4, 5, 6]  # block 0 is the embedding
    assert asked[LAYERS:-1] == [4, 3, 2, 1]
    optimizer.detach()
