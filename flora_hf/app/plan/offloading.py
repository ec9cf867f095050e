"""Which weights leave the device, and what that costs. It follows what `placement/offload` does."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor, nn

from flora_hf.app.plan.capacity import CPU_PROCESS_BYTES, PROCESS_BYTES
from flora_hf.app.plan.storing import Storing
from flora_hf.app.plan.trace import Prediction
from flora_hf.app.plan.workload import Workload
from flora_hf.lean.blocks import block_of
from flora_hf.messages import format_bytes
from flora_hf.optim.holding import USUAL_HOLD
from flora_hf.placement.offload.pinning import STAGING_BUFFERS, STAGING_BYTES


class Unit(NamedTuple):
    """Matrices that are copied to the device together: a block, or a lone module with those that are tied to it."""

    paths: list[str]
    size: int
    is_block: bool
    fetches: int  # copies to the device in a micro-batch
    written: int  # the bytes that go back after an optimizer step, on average


@dataclass(frozen=True)
class Offloading:
    """Where the weights go. Sizes are in bytes, and the fields are keys of the planner's JSON."""

    device_map: dict[str, Any]
    peak: int  # on the device
    least_peak: int  # with every matrix offloaded
    kept_weights: int
    travelling_weights: int  # offloaded weights that are on the device at the peak
    host_weights: int
    disk_weights: int
    host_peak: int
    bus_bytes: int  # in an update, both ways

    def describe(self, workload: Workload) -> str:
        parts = {"stay on the device": self.kept_weights, "go to the host": self.host_weights}
        parts["go to the disk"] = self.disk_weights
        places = ", ".join(f"{format_bytes(size)} {place}" for place, size in parts.items() if size)
        host, way = ("host", "cross the bus") if workload.device == "gpu" else ("process", "are read or written")
        return (
            f"Of the weights, {places}. The {host} needs {format_bytes(self.host_peak)}. In an update of "
            f"{workload.micro_batches:.3g} micro-batches, {format_bytes(self.bus_bytes)} {way}, so larger "
            "micro-batches are faster."
        )


def offload(
    model: Any,
    prediction: Prediction,
    workload: Workload,
    budget: int,
    host_memory: int,
    defers_updates: bool = False,
    storing: Storing = Storing(),  # noqa: B008
) -> Offloading:
    """Keep the first units that fit in `budget`. The next go to the host, and the rest to the disk.

    A CPU or a Mac has no memory beside the host's, so all that leaves it goes to the disk. A table that is read by rows
    always leaves, and is the first to go to the disk.
    """
    units = units_of(model, storing)
    tables = [Unit([path], storing.nbytes(weight), False, 0, 0) for weight, path in storing.tables.items()]
    # accelerate computes on the device only if the map keeps a module there: the last norm, or else the first unit.
    fewest = int(sum(len(unit.paths) for unit in units) == len(_parts(model)))
    counts, on_gpu = reversed(range(fewest, len(units) + bool(tables))), workload.device == "gpu"
    defers_updates = defers_updates and on_gpu

    def peak_without(away: list[Unit]) -> int:
        return _peak(prediction, on_gpu, defers_updates, away) - sum(table.size for table in tables)

    kept = next((count for count in counts if peak_without(units[count:]) <= budget), fewest)
    away = units[kept:]
    overhead = PROCESS_BYTES + STAGING_BUFFERS * STAGING_BYTES + prediction.host_checkpoints
    places: dict[str, Any] = {}
    on_host, size = 0, sum(unit.size for unit in (*away, *tables))
    for unit in (*away, *sorted(tables, key=lambda table: table.size)):
        fits = on_gpu and overhead + on_host + unit.size <= host_memory
        on_host += unit.size * fits
        places |= dict.fromkeys(unit.paths, "cpu" if fits else "disk")
    peak = peak_without(away)
    return Offloading(
        device_map=_device_map(model, places, 0 if on_gpu else workload.device) | places,
        peak=peak,
        least_peak=peak_without(units[fewest:]),
        kept_weights=prediction.weights - size,
        travelling_weights=peak - prediction.peak + size,
        host_weights=on_host,
        disk_weights=size - on_host,
        host_peak=overhead + on_host if on_gpu else CPU_PROCESS_BYTES + peak,
        bus_bytes=bus_bytes(away, workload.micro_batches, defers_updates, prediction.host_checkpoints),
    )


def bus_bytes(away: list[Unit], micro_batches: float, defers_updates: bool, host_checkpoints: int = 0) -> int:
    """What crosses the bus in an optimizer step, both ways. A deferred update needs no fetch of its own."""
    in_each_pass = sum(unit.size * unit.fetches for unit in away) + 2 * host_checkpoints
    return round(micro_batches * in_each_pass) + sum(unit.written + unit.size * (not defers_updates) for unit in away)


def _peak(prediction: Prediction, on_gpu: bool, defers_updates: bool, away: list[Unit]) -> int:
    """The peak on the device, which holds two of the offloaded units at a time.

    Those are at worst the head and a block. A CPU or a Mac also holds the copy in which it edits or writes a block.
    """
    sizes = sorted((unit.size for unit in away), reverse=True)
    block = max((unit.size for unit in away if unit.is_block), default=0)
    two = min(sizes[0] + block, sum(sizes[:2])) if block else sum(sizes[:2])
    passing = prediction.activations + two
    updating = prediction.update + two + (0 if on_gpu else block)
    if defers_updates:  # a block is then updated beside the activations of the blocks before it
        updating += max(0, prediction.forward - prediction.gradients)
    return prediction.peak - prediction.activations - sum(sizes) + max(passing, updating)


def units_of(model: Any, storing: Storing = Storing()) -> list[Unit]:  # noqa: B008
    owners: dict[nn.Parameter, Unit] = {}
    units: list[Unit] = []
    for path, module, is_block in _parts(model):
        matrices = [weight for weight in module.parameters() if weight.ndim >= 2 and weight not in storing.tables]
        if tied := next((owners[weight] for weight in matrices if weight in owners), None):
            tied.paths.append(path)
            index = next(index for index, unit in enumerate(units) if unit.paths is tied.paths)
            units[index] = units[index]._replace(fetches=units[index].fetches + 1)
        elif matrices:
            # A lookup needs no weight in the backward pass, and the chunked loss takes the head's gradients at once.
            once = isinstance(module, nn.Embedding) or module is model.get_output_embeddings()
            size, written = sum(map(storing.nbytes, matrices)), sum(_written(one, storing) for one in matrices)
            units.append(Unit([path], size, is_block, 1 if once else 2, written))
            owners |= dict.fromkeys(matrices, units[-1])
    return units


def _written(weight: Tensor, storing: Storing) -> int:
    """The last of a weight's parts changes in every step, and the others once in a hold of the usual length."""
    *others, last = storing.format_of(weight).likes(weight)
    return last.nbytes + sum(part.nbytes for part in others) // USUAL_HOLD


def _parts(model: nn.Module) -> list[tuple[str, nn.Module, bool]]:
    """The blocks, and the modules outside them that have no children."""
    leaves = [path for path, module in model.named_modules(remove_duplicate=False) if not [*module.children()]]
    blocks = dict(block_of(model, path) for path in leaves)
    return [(path, model.get_submodule(path), is_block) for path, is_block in blocks.items()]


def all_on_disk(model: Any) -> dict[str, Any]:
    """A device map that leaves the matrices in their files. accelerate needs one module that is not there."""
    units = units_of(model)
    away = units[sum(len(unit.paths) for unit in units) == len(_parts(model)) :]
    return _device_map(model, {path: "disk" for unit in away for path in unit.paths}, "cpu")


def _device_map(model: nn.Module, places: dict[str, Any], device: Any) -> dict[str, Any]:
    """accelerate wants a place for every tensor."""
    paths = [path for path, _, _ in _parts(model)]
    loose = [name for name in model.state_dict() if not name.startswith(tuple(f"{path}." for path in paths))]
    return {path: places.get(path, device) for path in (*paths, *loose)}
