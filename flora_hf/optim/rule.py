"""What an update rule is given, and what it returns. A rule never sees a weight.

A rule is a module, listed in `config.UPDATE_RULES`, with its `TRAITS` and a function
`steps(matrices, config) -> list[Step]`.
"""

from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from torch import Tensor

from flora_hf.config import UPDATE_RULES, FloraConfig
from flora_hf.optim.layout import Chunk
from flora_hf.optim.shard import Shard
from flora_hf.optim.sketch import Estimate, Spec, State

# A matrix U that is never formed: `step(target, chunk, scale)` does target += scale * U[chunk].
Step = Callable[[Tensor, Chunk, Tensor | float], None]


class Matrix(NamedTuple):
    """Those of one call have the same device, dtype, rank and kind of shard."""

    gradient: Estimate  # if it is compressed, the rule may overwrite it
    direction: Tensor  # the gradient's values, or their momentum
    state: State
    share: Tensor | float  # of the newest squares in a running mean
    shard: Shard
    is_embedding: bool  # or an output head


class Traits(NamedTuple):
    shares_work: bool  # between matrices, so it gets many in one call
    folds_in_cycles: bool  # whose errors cancel, in place of independent draws


def traits(rule: str) -> Traits:
    return import_module(UPDATE_RULES[rule]).TRAITS


def steps(rule: str, matrices: list[Matrix], config: FloraConfig) -> list[Step]:
    return import_module(UPDATE_RULES[rule]).steps(matrices, config)


def direction_rank(spec: Spec, config: FloraConfig) -> int | None:
    return spec.rank if config.beta1 is None else spec.momentum_rank


def rule_of(spec: Spec, config: FloraConfig, chosen: str) -> str:
    """What moves along a whole gradient, or a whole momentum, keeps Adafactor."""
    return "adafactor" if direction_rank(spec, config) is None else chosen
