"""The update of matrices, in two phases.

`prepare` reads only sketches and optimizer state, and works on many matrices at once. It advances the momentum, and
asks the update rule for each step. `WeightUpdate.apply` then reads one weight and no other, which suits offloading. It
decays the weight, adds the step and rounds.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple, Self

from torch import Tensor

from flora_hf.config import FloraConfig
from flora_hf.optim import adafactor, momentum, relative, rule
from flora_hf.optim.change import Change
from flora_hf.optim.draws import Draws
from flora_hf.optim.fused.update import apply_fused
from flora_hf.optim.holding import within_projection
from flora_hf.optim.layout import sum_dtype
from flora_hf.optim.rounding import rounding_noise
from flora_hf.optim.sketch import Sketch, State

# The entries of the rank × rank matrices in one batch. A rule keeps about four such stacks, which together take no more
# memory than rounding one weight does.
BATCH_ENTRIES = 2**20


class GroupOptions(NamedTuple):
    """The options of one parameter group."""

    lr: Any  # a float, or a tensor after it is multiplied by the `valid` of `prepare`
    weight_decay: float

    @classmethod
    def of(cls, group: dict[str, Any]) -> Self:
        return cls(float(group["lr"]), group["weight_decay"])


class WeightUpdate(NamedTuple):
    """A step that is ready to be added to one weight. The sketch and the state must not change until then."""

    sketch: Sketch
    step: rule.Step
    group: GroupOptions
    config: FloraConfig
    chosen_rule: str
    rounding_key: str
    is_used: Tensor | None  # (..., rows, 1): false for the experts that must not move
    table_shares: Tensor | None  # for the relative step of an embedding or a head

    def apply(self) -> None:
        self.sketch.update_weight(self._change)

    def _change(self, weight: Tensor, pending: Tensor | None = None) -> Change:
        """Add the step to the weight, or to its pending change if it has one."""
        target, step = (weight, self.step) if pending is None else (pending, within_projection(self.step))
        shard, (lr, decay), dtype = self.sketch.shard, self.group, sum_dtype(weight)
        if self.config.scale_parameter:
            lr = lr * adafactor.parameter_scale(weight, dtype, shard)
        noise = None
        if pending is not None or weight.dtype != dtype:
            shape = shard.full_shape if pending is None else pending.shape
            row_noise, column_noise = rounding_noise(self.rounding_key, shape, weight.device)
            noise = shard.part(row_noise), column_noise
        scales = None
        if self.config.relative_lr:
            scales = relative.row_scales(weight, self.sketch, self.config, self.chosen_rule, self.table_shares)
        change = Change(step, lr, decay, None if self.is_used is None else self.is_used.to(dtype), noise, scales)
        if not apply_fused(target, change):
            change.apply(target)
        return change


def prepare(
    sketches: Iterable[Sketch],
    states: Mapping[Tensor, State],
    group: GroupOptions,
    config: FloraConfig,
    chosen_rule: str,
    draws: Draws,
    valid: Tensor | float = 1.0,
) -> Iterator[WeightUpdate]:
    """Yield an update for each of `sketches`, in order. The state advances up to one batch ahead of them.

    `valid` is 1, or 0 to skip the update. As a tensor, it lets the caller skip without synchronizing with the GPU.
    """
    is_used: dict[Sketch, Tensor] = {}
    table_shares: dict[Sketch, Tensor] = {}

    def steps(batch: list[Sketch]) -> dict[Sketch, rule.Step]:
        with ExitStack() as stack:
            matrices = []
            for sketch in batch:
                state = states[sketch.weight]
                if config.beta1 is not None:
                    sketch.open()  # makes an embedding's `Rows` dense, since momentum changes every row
                gradient = stack.enter_context(sketch.estimate(state))
                direction = gradient.values
                if sketch.spec.is_per_expert and (group.weight_decay or config.beta1 is not None):
                    is_used[sketch] = _used_experts(direction)
                if sketch.spec.is_embedding and config.relative_lr:
                    table_shares[sketch] = relative.table_shares(direction, sketch.shard)
                if config.beta1 is not None:
                    # Second moments come from the projected gradient: M A has noise in columns where G is always zero.
                    share = (1 - config.beta1) * valid
                    gradient, direction = momentum.advance(gradient, state, share, sketch, config, draws)
                share = adafactor.count_step(state) * valid
                matrices.append(rule.Matrix(gradient, direction, state, share, sketch.shard, sketch.spec.is_embedding))
            name = rule.rule_of(batch[0].spec, config, chosen_rule)
            return dict(zip(batch, rule.steps(name, matrices, config), strict=True))

    group = group._replace(lr=group.lr * valid)
    for segment, batches in _segments(sketches, config, chosen_rule):
        ready = {sketch: step for batch in batches for sketch, step in steps(batch).items()}
        for sketch in segment:
            step = ready.pop(sketch, None) or steps([sketch])[sketch]
            key, by_row = draws.rounding_key(sketch.spec), (is_used.pop(sketch, None), table_shares.pop(sketch, None))
            yield WeightUpdate(sketch, step, group, config, chosen_rule, key, *by_row)


def _used_experts(gradient: Tensor) -> Tensor:
    """An expert that saw no token has a gradient of zero, and only weight decay or momentum could still move it."""
    return gradient.any(tuple(range(1, gradient.ndim)), keepdim=True).expand(*gradient.shape[:-1], 1)


def _segments(
    sketches: Iterable[Sketch], config: FloraConfig, chosen_rule: str
) -> Iterator[tuple[list[Sketch], Iterable[list[Sketch]]]]:
    """Cut `sketches` into consecutive segments, and yield each with the batches that the rule can compute together.

    The cuts depend on unsharded shapes only, so every process makes the same.
    """
    segment: list[Sketch] = []
    batches: dict[tuple[Any, ...], list[Sketch]] = defaultdict(list)
    entries, shares_work = 0, rule.traits(chosen_rule).shares_work
    for sketch in sketches:
        segment.append(sketch)
        rank, shard = rule.direction_rank(sketch.spec, config), sketch.shard
        if rank is not None and shares_work:
            batches[rank, sketch.weight.device, sum_dtype(sketch.weight), shard.group, shard.splits_rows].append(sketch)
            entries += shard.full_shape[:-2].numel() * rank**2
            if sketch.spec.rank != rank:  # then the sketch is projected again, which takes extra memory
                entries += shard.full_shape[:-1].numel() * rank // 4
        if entries >= BATCH_ENTRIES:
            yield segment, batches.values()
            segment, batches, entries = [], defaultdict(list), 0
    yield segment, batches.values()
