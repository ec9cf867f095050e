"""An optimizer's `params`, after some of a model's weights have been replaced."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor, nn


def groups_of(params: Iterable[Any]) -> list[dict[str, Any]]:
    """Each group has a list of weights."""
    given = list(params)
    groups = given if given and isinstance(given[0], dict) else [{"params": given}]
    return [{**group, "params": _weights_in(group["params"])} for group in groups]


def _weights_in(params: Any) -> list[Tensor]:
    return [one[1] if isinstance(one, tuple) else one for one in ([params] if isinstance(params, Tensor) else params)]


def with_replaced_weights(
    model: nn.Module, groups: list[dict[str, Any]], replaced: Mapping[Tensor, Tensor]
) -> list[dict[str, Any]]:
    """Tied weights that accelerate has untied become one again, which stays in the first of their groups."""
    seen: set[Tensor] = set()

    def fresh(weights: list[Tensor]) -> list[Tensor]:
        found = [one for one in dict.fromkeys(replaced.get(weight, weight) for weight in weights) if one not in seen]
        seen.update(found)
        _refuse_without_values(model, found)
        return found

    return [{**group, "params": fresh(group["params"])} for group in groups] if replaced else groups


def _refuse_without_values(model: nn.Module, weights: list[Tensor]) -> None:
    for weight in (weight for weight in weights if weight.is_meta):
        name = next((name for name, other in model.named_parameters() if other is weight), "a weight that it was given")
        raise ValueError(
            f"FLORA cannot train {name}, which has no values: it was added to an offloaded module, as PEFT's adapters "
            "are, or collected before the model last ran. Train an offloaded model itself, without adapters."
        )
