"""The search for the best way to train in a given memory. `flora-hf plan` and `flora-hf train` both use it."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from flora_hf.app.plan.batches import BatchSplit
from flora_hf.app.plan.capacity import PROCESS_BYTES, usable
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.offloading import offload
from flora_hf.app.plan.predict import predict
from flora_hf.app.plan.setting import Setting
from flora_hf.app.plan.trace import Prediction
from flora_hf.app.plan.workload import Workload
from flora_hf.lean import mlp
from flora_hf.placement.offload.sketch import can_defer_updates

LOWER_RANKS = (128, 64, 32, 8)
BUSY_TOKENS = 2048  # a micro-batch of fewer leaves a GPU idle, which costs more than checkpointing does
EVERY_N_LAYERS = (8, 4, 3, 2)  # the shares of the layers that it tries to checkpoint, before all of them
TILES_SHARE = 0.7  # tiles repeat the products of an MLP's gate and up, which are this much of what a checkpoint repeats


class Level(NamedTuple):
    """How much is recomputed: the workload's checkpointing, and tiles."""

    workload: Workload
    drops_tiles: bool


@dataclass(frozen=True)
class Search:
    """Chooses the micro-batch, what to recompute, FLORA's rank and offloading. Predictions are slow, so it makes few.

    Args:
        model: On the meta device.
        workload: The length of the rows, the device, and any checkpointing that the user asked for.
        splits: The micro-batches to choose from, largest first.
        memory: The bytes of the device.
        host_memory: The bytes of the host. If `None`, checkpoints always fit, and offloaded weights go to the disk.
        may_checkpoint: Whether it may turn checkpointing on.
        may_set_checkpointing_kwargs: Whether it may checkpoint only some layers, or keep checkpoints on the host.
        may_lower_rank: Whether it may set `rank` and `embeddings`, where the user has not.
        may_offload: Whether it may move weights to the host or the disk.
    """

    model: Any
    workload: Workload
    splits: list[BatchSplit]
    memory: int
    host_memory: int | None
    may_checkpoint: bool = True
    may_set_checkpointing_kwargs: bool = True
    may_lower_rank: bool = True
    may_offload: bool = True
    _predictions: dict[Any, Prediction] = field(default_factory=dict)

    @property
    def budget(self) -> int:
        """What tensors may take on the device."""
        return usable(self.memory, self.workload.device)

    def best(self, method: Method) -> Setting | None:
        """The best setting that fits, if any. It gives up speed first, then rank, and only then offloads weights.

        Compressed embeddings cost little, so it takes them before speed if they spare any recomputation.
        """
        has_space_for_weights = sum(weight.nbytes for weight in self.model.parameters()) < self.budget
        for offloaded, is_possible in ((False, has_space_for_weights), (True, self._can_offload(method))):
            for variant in self._variants(method) if is_possible else ():
                if found := self._fastest(variant, offloaded):
                    return found if offloaded else self._or_with_compressed_embeddings(variant, found)
        return None

    def smallest(self, method: Method) -> Setting:
        level = self._levels(method, offloaded := self._can_offload(method))[-1].workload
        return self.setting(self._variants(method)[-1], offloaded, level, self.splits[-1])

    def setting(self, method: Method, offloaded: bool, level: Workload, split: BatchSplit) -> Setting:
        workload = replace(level, **split._asdict())
        if (key := (method.optim, method.options.config, method.lora_rank, workload)) not in self._predictions:
            self._predictions[key] = predict(self.model, method, workload)
        prediction, host_memory = self._predictions[key], self.host_memory or 0
        defers = can_defer_updates(method.options.config)
        offloading = offload(self.model, prediction, workload, self.budget, host_memory, defers) if offloaded else None
        return Setting(method, workload, prediction, offloading)

    def _can_offload(self, method: Method) -> bool:
        return self.may_offload and method.trains_weights_with_flora

    def _or_with_compressed_embeddings(self, method: Method, found: Setting) -> Setting:
        smaller = next(iter(self._variants(method)[1:]), method)
        if not _recomputed(found) or smaller.options.config.embeddings == method.options.config.embeddings:
            return found
        other = self._fastest(smaller, offloaded=False)
        return other if other and _recomputed(other) < _recomputed(found) else found

    def _variants(self, method: Method) -> list[Method]:
        """The method as it is, and then with ever smaller sketches."""
        variants = [options := method.options]
        if self.may_lower_rank and method.trains_weights_with_flora:
            if "embeddings" not in options and options.config.rank != "full":
                variants.append(options := options.with_defaults(embeddings=True))
            variants += [options.with_defaults(rank=rank) for rank in LOWER_RANKS if "rank" not in options]
        return [replace(method, options=options) for options in variants]

    def _levels(self, method: Method, offloaded: bool) -> list[Level]:
        """The ways to keep activations, fastest first. Offloading always tiles, so that more weights can stay."""
        is_open = method.optim == "flora" and method.options.config.lean and "tiles" not in method.options
        may_drop_tiles = is_open and not offloaded and any(map(mlp.LeanMlp.resembles, self.model.modules()))
        workloads = [self.workload]
        if self.may_checkpoint and self.model.supports_gradient_checkpointing and not self.workload.checkpointing:
            # What leaves a CPU or a Mac goes to the disk, so there memory is better spent on weights.
            may_spare = self.may_set_checkpointing_kwargs and (not offloaded or self.workload.device == "gpu")
            shares = (*EVERY_N_LAYERS, 1) if may_spare else (1,)
            workloads += [replace(self.workload, checkpointing=True, every_n_layers=n) for n in shares]
        levels = [Level(workload, may_drop_tiles) for workload in workloads]
        if may_drop_tiles and not self.workload.host_checkpoints:
            levels[-1:] = [*self._tiled_levels(workloads[:-1]), levels[-1], Level(workloads[-1], False)]
        elif may_drop_tiles:
            levels = [Level(self.workload, False)]
        may_use_host = self.may_set_checkpointing_kwargs and self.workload.device == "gpu"
        if may_use_host and workloads[-1].checkpointing:
            levels.append(Level(replace(workloads[-1], host_checkpoints=True), False))
        return list(dict.fromkeys(levels))

    def _tiled_levels(self, workloads: list[Workload]) -> list[Level]:
        """Tiles alone, and beside half of the layers checkpointed. Outside a checkpoint, short rows are not tiled."""
        if not (self.splits[0].packing or self.workload.seq_len > mlp.LONG_ROW):
            return []
        return [Level(workload, False) for workload in workloads if workload.every_n_layers <= 2]

    def _setting_at(self, method: Method, offloaded: bool, level: Level, split: BatchSplit) -> Setting:
        """It names `tiles` only for a micro-batch that would run in tiles."""
        tokens = split.tokens(row := level.workload.seq_len)
        if level.drops_tiles and mlp.is_long(tokens, tokens if split.packing else row, level.workload.checkpointing):
            method = replace(method, options=method.options.with_defaults(tiles=False))
        return self.setting(method, offloaded, level.workload, split)

    def _fastest(self, method: Method, offloaded: bool) -> Setting | None:
        """The least recomputation at which a fast micro-batch fits, or else the largest micro-batch that can."""
        levels, at = self._levels(method, offloaded), partial(self._setting_at, method, offloaded)
        on_device = [level for level in levels if not level.workload.host_checkpoints] or levels
        slow = [split for split in self.splits if not self._is_fast(split, offloaded)]
        wanted = self.splits[-len(slow) - 1 :]
        if not offloaded and self._fits(at(levels[0], wanted[0])):
            return self._largest(partial(at, levels[0]), self.splits)
        if at(levels[-1], self.splits[-1]).peak > self.budget:
            return None
        if not (most := self._largest(partial(at, on_device[-1]), wanted)):
            return self._largest(partial(at, levels[-1]), self.splits)

        def suffices(level: Level) -> bool:
            setting = at(level, most.workload.split)
            return self._fits(setting) and _on_disk(setting) <= _on_disk(most)

        level = on_device[bisect_left(on_device, True, key=suffices)]
        return self._largest(partial(at, level), self.splits[: self.splits.index(most.workload.split) + 1])

    def _largest(self, setting_of: Callable[[BatchSplit], Setting], splits: list[BatchSplit]) -> Setting | None:
        """The largest micro-batch that fits. Large ones are slow to trace, so it starts from an estimate."""
        if not self._fits(best := setting_of(splits[-1])):
            return None
        per_token = best.prediction.activations / best.workload.tokens
        rest = best.peak - best.prediction.activations
        too_large = sum(rest + split.tokens(best.workload.seq_len) * per_token > self.budget for split in splits)
        start = min(too_large, len(splits) - 1)
        while not self._fits(best := setting_of(splits[start])):  # the estimate left out the padding's mask
            start += 1
        for split in reversed(splits[:start]):
            if not self._fits(larger := setting_of(split)):
                break
            best = larger
        return best

    def _fits(self, setting: Setting) -> bool:
        on_host = setting.prediction.host_checkpoints
        fits_host = not on_host or self.host_memory is None or on_host + PROCESS_BYTES <= self.host_memory
        return setting.peak <= self.budget and fits_host

    def _is_fast(self, split: BatchSplit, offloaded: bool) -> bool:
        """Offloaded weights cross the bus for each micro-batch, so with them only the largest counts as fast."""
        is_busy = self.workload.device == "cpu" or split.tokens(self.workload.seq_len) >= BUSY_TOKENS
        return split == self.splits[0] or (is_busy and not offloaded)


def _recomputed(setting: Setting) -> float:
    """The work that is done twice, as a share of what checkpointing every layer repeats."""
    workload, config = setting.workload, setting.method.options.config
    checkpointed = 1 / workload.every_n_layers if workload.checkpointing else 0
    sequence = workload.tokens if workload.packing else workload.seq_len
    is_tiled = config.lean and config.tiles and mlp.is_long(workload.tokens, sequence, False)
    return checkpointed + (1 - checkpointed) * TILES_SHARE * is_tiled


def _on_disk(setting: Setting) -> int:
    return setting.offloading.disk_weights if setting.offloading else 0
