"""How a method stores each weight of a model on the meta device. It follows what `placement/held` does."""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor, nn

from flora_hf.app.plan.methods import Method
from flora_hf.layers.holding import formats_of
from flora_hf.placement.held.format import Format, is_lookup_table
from flora_hf.placement.held.homes import ByRows, OnDevice
from flora_hf.placement.held.weight import HeldWeight
from flora_hf.placement.offload.storage import HostStorage, unpinned_memory


class Storing(NamedTuple):
    """The default is every weight as it is."""

    formats: dict[Tensor, Format] = {}  # noqa: RUF012
    tables: dict[Tensor, str] = {}  # noqa: RUF012  # those that are read by rows, with their modules' paths

    @classmethod
    def of(cls, model: nn.Module, method: Method) -> "Storing":
        """With 16 bits, an offloaded method counts all matrices as offloaded, and so gives each a pending change."""
        config = method.options.config
        if not (config.weight_bits == 8 or (config.holds and method.is_offloaded)):
            return cls()
        return cls(formats_of(model, config), _lookup_tables(model) if method.is_offloaded else {})

    def format_of(self, weight: Tensor) -> Format:
        return self.formats.get(weight, Format())

    def nbytes(self, weight: Tensor) -> int:
        return self.formats[weight].nbytes(weight) if weight in self.formats else weight.nbytes

    def allocate(self, weight: Tensor, device: torch.device) -> Tensor:
        """An empty tensor like `weight`, as the run would hold it."""
        format, like = self.format_of(weight), weight.detach()
        if weight in self.tables:
            storages = [HostStorage(unpinned_memory, part) for part in format.likes(like)]
            return HeldWeight(ByRows(format, like, device, storages))
        if format.rank:
            return HeldWeight(OnDevice(format, like, device))
        return torch.empty(weight.shape, dtype=weight.dtype, device=device)


def _lookup_tables(model: nn.Module) -> dict[Tensor, str]:
    owners: dict[Tensor, dict[str, nn.Module]] = defaultdict(dict)
    for path, module in model.named_modules(remove_duplicate=False):
        for weight in module.parameters(recurse=False):
            owners[weight][path] = module
    return {weight: next(iter(own)) for weight, own in owners.items() if is_lookup_table(weight, own.values())}
