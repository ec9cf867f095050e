"""FSDP2's CPU offload, where the mesh's device is not the shards'. Fake tensors raise where devices meet."""

from contextlib import ExitStack
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import Shard
from torch.testing._internal.distributed.fake_pg import FakeStore

from flora_hf import Flora
from flora_hf.compat import dtensor
from flora_hf.placement import fsdp
from tests.test_optimizer import HostWaits


@pytest.fixture
def mesh(monkeypatch):
    monkeypatch.setattr(torch, "lazy", SimpleNamespace(device_count=lambda: 2), raising=False)  # as `torch.cuda` has
    dist.init_process_group("fake", rank=0, world_size=2, store=FakeStore())
    yield DeviceMesh.from_group(dist.group.WORLD, "lazy")
    dist.destroy_process_group()


@pytest.mark.parametrize("options", [{}, {"update": "adafactor", "beta1": 0.9, "kappa": 1}], ids=str)
def test_offloaded_shards_update_on_the_host_and_sums_are_sent_from_the_meshs_device(mesh, options):
    def sharded(*shape):
        return dtensor.from_local_in_place(torch.ones(shape[0] // 2, *shape[1:]), mesh, [Shard(0)], shape)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(fsdp, "check_supported"))
        collectives = [stack.enter_context(mock.patch.object(dist, name)) for name in ("all_reduce", "broadcast")]
        stack.enter_context(FakeTensorMode(allow_non_fake_inputs=True))
        stack.enter_context(HostWaits())
        layer = nn.Linear(16, 32)
        layer.weight, layer.bias = nn.Parameter(sharded(32, 16)), nn.Parameter(sharded(32))
        optimizer = Flora(layer, rank=4, **options)
        for _ in range(2):
            layer.weight.grad, layer.bias.grad = sharded(32, 16), sharded(32)
            optimizer.step()
            optimizer.load_state_dict(optimizer.state_dict())
    for collective in collectives:
        assert {call.args[0].device.type for call in collective.call_args_list} == {"lazy"}
    held = [value for state in optimizer.state.values() for value in state.values() if torch.is_tensor(value)]
    assert {value.to_local().device.type for value in held} == {"cpu"}
