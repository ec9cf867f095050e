"""An update of matrices, in two phases.

`prepare` needs only sketches and state, and works on many matrices at once: average, then ask the rule for a step.
`Move.apply` needs one weight's values, and no other's: decay, step, round.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple, Self

from torch import Tensor

from flora_hf.config import FloraConfig
from flora_hf.optim import adafactor, momentum, rule
from flora_hf.optim.draws import Draws
from flora_hf.optim.layout import sum_dtype, wide_chunks
from flora_hf.optim.rounding import round_into_, rounding_noise
from flora_hf.optim.sketch import Sketch, State

# Of rank × rank in one batch. A rule keeps about four such stacks, which then take no more than rounding a weight does.
BATCH_ENTRIES = 2**20


class GroupOptions(NamedTuple):
    """Of one parameter group."""

    lr: Any  # a float; or a tensor, where only the device knows whether the update is skipped
    weight_decay: float

    @classmethod
    def of(cls, group: dict[str, Any]) -> Self:
        return cls(float(group["lr"]), group["weight_decay"])


class Move(NamedTuple):
    """All that is left to do to one weight. It reads the sketch's memory and the state, until it is applied."""

    sketch: Sketch
    step: rule.Step
    group: GroupOptions
    scale_parameter: bool
    rounding_key: str

    def apply(self) -> None:
        shard, (lr, decay) = self.sketch.shard, self.group
        with self.sketch.gathered() as weight:
            dtype = sum_dtype(weight)
            if self.scale_parameter:
                lr = lr * adafactor.parameter_scale(weight, dtype, shard)
            if is_rounded := weight.dtype != dtype:
                row_noise, column_noise = rounding_noise(self.rounding_key, shard.full_shape, weight.device)
                row_noise = shard.part(row_noise)
            for chunk in wide_chunks(weight):
                exact = weight[chunk].to(dtype)
                if decay:
                    exact.mul_(1 - lr * decay)
                self.step(exact, chunk, -lr)
                if is_rounded:
                    round_into_(weight[chunk], exact, row_noise[chunk], column_noise)
                del exact


def prepare(
    sketches: Iterable[Sketch],
    states: Mapping[Tensor, State],
    group: GroupOptions,
    config: FloraConfig,
    chosen_rule: str,
    draws: Draws,
    valid: Tensor | float = 1.0,
) -> Iterator[Move]:
    """Yields the moves in the order of `sketches`, and advances the state a little ahead of them.

    `valid`, 1 or 0, lets a caller skip the update without waiting for the device to say which.
    """

    def steps(batch: list[Sketch]) -> dict[Sketch, rule.Step]:
        with ExitStack() as stack:
            matrices = []
            for sketch in batch:
                state = states[sketch.weight]
                if config.beta1 is not None:
                    sketch.open()  # momentum moves every row, so `Rows` will not do
                gradient = stack.enter_context(sketch.opened(state))
                direction = gradient.values
                if config.beta1 is not None:
                    # Second moments come from the projected gradient: M A has noise in columns where G is always zero.
                    share = (1 - config.beta1) * valid
                    gradient, direction = momentum.advance(gradient, state, share, sketch, config, draws)
                share = adafactor.count_step(state) * valid
                matrices.append(rule.Matrix(gradient, direction, state, share, sketch.shard, sketch.spec.is_embedding))
            name = rule.rule_of(batch[0].spec, config, chosen_rule)
            return dict(zip(batch, rule.steps(name, matrices, config), strict=True))

    group = group._replace(lr=group.lr * valid)
    for run, batches in _runs(sketches, config, chosen_rule):
        ready = {sketch: step for batch in batches for sketch, step in steps(batch).items()}
        for sketch in run:
            step = ready.pop(sketch, None) or steps([sketch])[sketch]
            yield Move(sketch, step, group, config.scale_parameter, draws.rounding_key(sketch.spec))


def _runs(
    sketches: Iterable[Sketch], config: FloraConfig, chosen_rule: str
) -> Iterator[tuple[list[Sketch], Iterable[list[Sketch]]]]:
    """Consecutive matrices, and the batches among them. They go by whole shapes, so every process has the same."""
    run: list[Sketch] = []
    batches: dict[tuple[Any, ...], list[Sketch]] = defaultdict(list)
    entries, shares_work = 0, rule.traits(chosen_rule).shares_work
    for sketch in sketches:
        run.append(sketch)
        rank, shard = rule.direction_rank(sketch.spec, config), sketch.shard
        if rank is not None and shares_work:
            batches[rank, sketch.weight.device, sum_dtype(sketch.weight), shard.group, shard.splits_rows].append(sketch)
            entries += shard.full_shape[:-2].numel() * rank**2
            if sketch.spec.rank != rank:  # projected once more, into memory of its own
                entries += shard.full_shape[:-1].numel() * rank // 4
        if entries >= BATCH_ENTRIES:
            yield run, batches.values()
            run, batches, entries = [], defaultdict(list), 0
    yield run, batches.values()
