"""Sharded tensors."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor, Placement
from torch.distributed.tensor._dtensor_spec import DTensorSpec, TensorMeta


def from_local_in_place(
    local: Tensor, mesh: DeviceMesh, placements: Sequence[Placement], shape: Sequence[int]
) -> DTensor:
    """Like `DTensor.from_local`, which would move a shard that is offloaded to the host onto the mesh's device."""
    full = torch.empty(shape, device="meta")
    spec = DTensorSpec(mesh, tuple(placements), TensorMeta(full.shape, full.stride(), local.dtype))
    return DTensor(local, spec, requires_grad=False)
