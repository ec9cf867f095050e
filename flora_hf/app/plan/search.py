"""The search for the best way to train in a given memory. `flora-hf plan` and `flora-hf train` both use it."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from flora_hf.app.plan.batches import BatchSplit
from flora_hf.app.plan.capacity import PROCESS_BYTES, usable
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.offloading import offload, units_of
from flora_hf.app.plan.predict import predict
from flora_hf.app.plan.setting import Setting
from flora_hf.app.plan.storing import Storing
from flora_hf.app.plan.trace import Prediction
from flora_hf.app.plan.workload import Workload
from flora_hf.layers.selection import select
from flora_hf.lean import mlp
from flora_hf.optim.sketch import Sketch
from flora_hf.placement.held.format import MOST_HELD_ROWS
from flora_hf.placement.offload.sketch import can_defer_updates

LOWER_RANKS = (128, 64, 32, 8)
BUSY_TOKENS = 2048  # a micro-batch of fewer leaves a GPU idle, which costs more than checkpointing does
EVERY_N_LAYERS = (8, 4, 3, 2)  # the shares of the layers that it tries to checkpoint, before all of them
SURELY_OVER = 1.05  # an estimate this far above the budget is not worth a trace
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
        may_use_8_bits: Whether it may set `weight_bits`, if it may lower the rank too and the user has not set it.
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
    may_use_8_bits: bool = True
    _storings: dict[Method, Storing] = field(default_factory=dict)
    _predictions: dict[Any, Prediction] = field(default_factory=dict)

    @property
    def budget(self) -> int:
        """What tensors may take on the device."""
        return usable(self.memory, self.workload.device)

    def best(self, method: Method) -> Setting | None:
        """The best setting that fits, if any. It gives up speed, then rank, then bits, and only then offloads weights.

        Compressed embeddings cost little, so it takes them before speed if they spare any recomputation.
        """
        in_8_bits = self._in_8_bits(method)
        for variant in (*self._variants(method), *in_8_bits):
            if self._may_fit(variant, offloaded=False) and (found := self._fastest(variant, offloaded=False)):
                return self._or_with_compressed_embeddings(variant, found)
        if not self._can_offload(method):
            return None
        # Unpacking the head takes more of the device than fetching it in 16 bits, so those may fit where 8 do not.
        return self._best_offloaded(in_8_bits) or self._best_offloaded(self._variants(method))

    def _best_offloaded(self, variants: list[Method]) -> Setting | None:
        """The first that fits. With 8 bits, a pending change shrinks with the rank, which may then spare the disk."""
        found = (self._fastest(variant, offloaded=True) for variant in variants if self._may_fit(variant, True))
        fitting = filter(None, found)
        if not (first := next(fitting, None)) or first.method.options.config.weight_bits != 8:
            return first
        if self._spares_disk(first) or not self._may_spare_disk(variants[-1]):
            return first
        return next(filter(self._spares_disk, fitting), first)

    def _spares_disk(self, setting: Setting) -> bool:
        return _on_disk(setting) <= self._unheld_tables(setting.method)

    def _may_spare_disk(self, method: Method) -> bool:
        stored = self._stored_bytes(method, True) - self._unheld_tables(method)
        return self.workload.device == "gpu" and stored < self.budget + (self.host_memory or 0) - PROCESS_BYTES

    def _unheld_tables(self, method: Method) -> int:
        """A step reads so little of a table of n-grams that the disk is fast enough for it."""
        return sum(table.nbytes for table in self._storing(method, True).tables if len(table) > MOST_HELD_ROWS)

    def _storing(self, method: Method, offloaded: bool) -> Storing:
        if (key := _placed(method, offloaded)) not in self._storings:
            self._storings[key] = Storing.of(self.model, key)
        return self._storings[key]

    def _stored_bytes(self, method: Method, offloaded: bool) -> int:
        return sum(map(self._storing(method, offloaded).nbytes, self.model.parameters()))

    def _may_fit(self, method: Method, offloaded: bool) -> bool:
        """Whether the weights and the gradients alone leave any memory, which takes no trace to tell."""
        if not self.can_store(method):
            return False
        if offloaded:  # two blocks are on the device at a time
            weights = sum(sorted(unit.size for unit in units_of(self.model, self._storing(method, True)))[:-1][-2:])
        else:
            weights = self._stored_bytes(method, False)
        if weights >= self.budget or method.lora_rank:
            return weights < self.budget
        trained = [weight for weight in self.model.parameters() if weight.requires_grad]
        if method.optim != "flora":
            return weights + sum(weight.nbytes for weight in trained) < self.budget
        specs = select(self.model, trained, method.options.config)
        sketches = (Sketch(weight, spec) for weight, spec in specs.items() if not spec.is_embedding)
        return weights + sum(sketch.nbytes for sketch in sketches) < self.budget

    def _in_8_bits(self, method: Method) -> list[Method]:
        options = method.options
        is_open = self.may_use_8_bits and self.may_lower_rank and "weight_bits" not in options
        if not (is_open and method.trains_weights_with_flora) or options.config.conflict_with_holding():
            return []
        variants = self._variants(replace(method, options=options.with_defaults(weight_bits=8)))
        return list(filter(self.can_store, variants))

    def can_store(self, method: Method) -> bool:
        """8 bits need a rank at which some matrix is compressed."""
        return method.options.config.weight_bits != 8 or bool(self._storing(method, False).formats)

    def smallest(self, method: Method) -> Setting:
        level = self._levels(method, offloaded := self._can_offload(method))[-1].workload
        last = self._variants(method)[-1:] + self._in_8_bits(method)[-1:]
        return min((self.setting(one, offloaded, level, self.splits[-1]) for one in last), key=lambda one: one.peak)

    def setting(self, method: Method, offloaded: bool, level: Workload, split: BatchSplit) -> Setting:
        workload = replace(level, **split._asdict())
        placed = _placed(method, offloaded)
        key = method.optim, method.options.config, method.lora_rank, placed.is_offloaded, workload
        if key not in self._predictions:
            self._predictions[key] = predict(self.model, placed, workload)
        prediction, defers = self._predictions[key], can_defer_updates(method.options.config)
        if not offloaded:
            return Setting(method, workload, prediction)
        limits = self.budget, self.host_memory or 0, defers, self._storing(method, True)
        return Setting(method, workload, prediction, offload(self.model, prediction, workload, *limits))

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
                options = options.with_defaults(embeddings=True)
                # An embedding that is not compressed would not be stored in 8 bits either.
                variants = [options] if options.config.weight_bits == 8 else [*variants, options]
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
        if not (most := self._largest(partial(at, on_device[-1]), wanted)):
            return self._largest(partial(at, levels[-1]), self.splits)

        def suffices(level: Level) -> bool:
            setting = at(level, most.workload.split)
            return self._fits(setting) and _on_disk(setting) <= _on_disk(most)

        # Where memory is short, the last level is the usual answer, and then one trace shows it.
        faster = on_device[:-1]
        level = faster[bisect_left(faster, True, key=suffices)] if faster and suffices(faster[-1]) else on_device[-1]
        if most.workload.split != wanted[0]:  # a larger one did not fit even at the last level
            return at(level, most.workload.split)
        return self._largest(partial(at, level), self.splits[: self.splits.index(most.workload.split) + 1])

    def _largest(self, setting_of: Callable[[BatchSplit], Setting], splits: list[BatchSplit]) -> Setting | None:
        """The largest micro-batch that fits. Large ones are slow to trace, so it starts from an estimate."""
        if not self._fits(best := setting_of(splits[-1])):
            return None
        smallest, per_token = best, best.prediction.activations / best.workload.tokens
        rest = _least_peak(best) - best.prediction.activations
        too_large = sum(rest + split.tokens(best.workload.seq_len) * per_token > self.budget for split in splits)
        start = min(too_large, len(splits) - 1)
        while not self._fits(best := setting_of(splits[start])):  # the estimate left out the padding's mask
            start += 1
        for split in reversed(splits[:start]):
            if _extended(smallest, best, split) > SURELY_OVER * self.budget or not self._fits(
                larger := setting_of(split)
            ):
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


def _least_peak(setting: Setting) -> int:
    return setting.offloading.least_peak if setting.offloading else setting.peak


def _extended(small: Setting, large: Setting, split: BatchSplit) -> float:
    """The peak with `split`, if it grows with the tokens as it did between the two settings."""
    tokens = [one.tokens(small.workload.seq_len) for one in (small.workload.split, large.workload.split, split)]
    slope = (_least_peak(large) - _least_peak(small)) / max(1, tokens[1] - tokens[0])
    return _least_peak(large) + slope * (tokens[2] - tokens[1])


def _placed(method: Method, offloaded: bool) -> Method:
    return replace(method, is_offloaded=offloaded and method.options.config.holds)


def _recomputed(setting: Setting) -> float:
    """The work that is done twice, as a share of what checkpointing every layer repeats."""
    workload, config = setting.workload, setting.method.options.config
    checkpointed = 1 / workload.every_n_layers if workload.checkpointing else 0
    sequence = workload.tokens if workload.packing else workload.seq_len
    is_tiled = config.lean and config.tiles and mlp.is_long(workload.tokens, sequence, False)
    return checkpointed + (1 - checkpointed) * TILES_SHARE * is_tiled


def _on_disk(setting: Setting) -> int:
    return setting.offloading.disk_weights if setting.offloading else 0
