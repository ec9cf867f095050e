"""The interface of an update rule, which turns sketches and their state into steps. It never sees a weight.

A rule is a module, or any other object, with its `TRAITS` and a function `steps(matrices, config) -> list[Step]`.
"""

import inspect
import re
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from torch import Tensor

from flora_hf.config import UPDATE_RULES, FloraConfig
from flora_hf.optim.layout import Chunk
from flora_hf.optim.shard import Shard
from flora_hf.optim.sketch import Estimate, Spec, State

# A step U that is never formed as a matrix: `step(target, chunk, scale)` does target += scale * U[chunk].
Step = Callable[[Tensor, Chunk, Tensor | float], None]


class Matrix(NamedTuple):
    """What a rule is given for one weight. Those of one call have the same device, dtype, rank and sharding."""

    gradient: Estimate  # if it is compressed, the rule may overwrite it
    direction: Tensor  # the gradient's values, or their momentum
    state: State
    share: Tensor | float  # the weight of the newest squares in a running mean
    shard: Shard
    is_embedding: bool  # or an output head


class Traits(NamedTuple):
    """What a rule asks of the optimizer."""

    shares_work: bool  # it is faster with many matrices in one call
    folds_in_cycles: bool  # it wants projections whose errors cancel over a cycle, in place of independent ones


def register_update_rule(name: str, rule: Any) -> None:
    """Make `name` a value of the option `update`.

    Args:
        name: In lower case, as in `optim_args="update=name"`. Checkpoints store it.
        rule: A module or another object with `TRAITS` and `steps(matrices, config)`, as `orthogonal.py` has.

    Example:
        register_update_rule("sign", my_package.sign_rule)
    """
    if not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise ValueError(f"An update rule's name has lower-case letters, digits and underscores, unlike {name!r}.")
    if UPDATE_RULES.get(name, rule) is not rule:
        raise ValueError(f"There is already an update rule named {name!r}. Choose another name.")
    if not isinstance(getattr(rule, "TRAITS", None), Traits):
        raise TypeError(f"The update rule {name!r} needs `TRAITS = Traits(...)`, from flora_hf.optim.rule.")
    try:
        inspect.signature(rule.steps).bind("matrices", "config")
    except (AttributeError, TypeError):
        raise TypeError(f"The update rule {name!r} needs a function `steps(matrices, config)`.") from None
    UPDATE_RULES[name] = rule


def _find(name: str) -> Any:
    return import_module(rule) if isinstance(rule := UPDATE_RULES[name], str) else rule


def traits(rule: str) -> Traits:
    return _find(rule).TRAITS


def steps(rule: str, matrices: list[Matrix], config: FloraConfig) -> list[Step]:
    return _find(rule).steps(matrices, config)


def direction_rank(spec: Spec, config: FloraConfig) -> int | None:
    """The rank of what the weight moves along, which is its gradient or its momentum. `None` if that is dense."""
    return spec.rank if config.beta1 is None else spec.momentum_rank


def rule_of(spec: Spec, config: FloraConfig, chosen: str) -> str:
    """The chosen rule is for compressed weights. All others use Adafactor."""
    return "adafactor" if direction_rank(spec, config) is None else chosen
