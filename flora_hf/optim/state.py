"""The stored form of the optimizer: torch's usual dictionary, with our record in the first parameter group.

Nothing stands beside `state` and `param_groups`, because distributed checkpoints keep those two alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from flora_hf.config import FloraConfig
from flora_hf.optim.sketch import Sketch

FORMAT_VERSION = 1
RECORD = "flora"

# The stored second moments have the scale that these options give them, and the steps so far had their size.
_FIXED = ("rank", "projection", "embeddings", "target_modules", "factored", "scale_parameter")


@dataclass
class Progress:
    seed: int
    windows: int = 0
    skipped: int = 0


def make_record(config: FloraConfig, progress: Progress, sketches: Sequence[Sketch]) -> dict[str, Any]:
    weights = _describe(sketches)
    return {"format_version": FORMAT_VERSION, "options": _options(config), **asdict(progress), "weights": weights}


def is_flora_state(state_dict: Any) -> bool:
    groups = state_dict.get("param_groups") if isinstance(state_dict, Mapping) else None
    return bool(groups) and RECORD in groups[0]  # type: ignore[index]


def read_record(state_dict: Mapping[str, Any], config: FloraConfig, sketches: Sequence[Sketch]) -> Progress:
    """Check that the state suits this optimizer, and return how far it had come."""
    if not is_flora_state(state_dict):
        raise ValueError(
            f"This optimizer state was saved by {_guess_optimizer(state_dict)}, not by FLORA. "
            "Resume with that optimizer, or start a new run from the checkpoint's weights."
        )
    record = state_dict["param_groups"][0][RECORD]
    if record["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This FLORA state has format version {record['format_version']}, but this release reads up to "
            f"{FORMAT_VERSION}. Upgrade flora-hf."
        )
    _check_options(record["options"], _options(config))
    if list(record["weights"]) != (weights := _describe(sketches)):
        odd = sorted(set(record["weights"]) ^ set(weights))
        reason = f"{odd[0]} is on one side only" if odd else "they are grouped in another order"
        raise ValueError(
            f"This FLORA state is for other weights: {reason}. "
            "Train the same weights as before, or start a new run from the checkpoint's weights."
        )
    return Progress(record["seed"], record["windows"], record["skipped"])


def _describe(sketches: Sequence[Sketch]) -> list[str]:
    return [f"{sketch.spec.name} {tuple(sketch.weight.shape)}" for sketch in sketches]


def _options(config: FloraConfig) -> dict[str, Any]:
    options = asdict(config)
    if isinstance(config.target_modules, tuple):
        options["target_modules"] = list(config.target_modules)
    options["momentum_rank"] = None if config.beta1 is None else config.momentum_rank or config.rank
    return options


def _check_options(saved: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    names = list(_FIXED)
    if saved["beta1"] is not None:  # momentum may be turned on, and then starts at zero
        names.append("beta1" if current["beta1"] is None else "momentum_rank")
    for name in names:
        if saved[name] != current[name]:
            raise ValueError(
                f"This FLORA state was saved with {name}={saved[name]!r}, but now {name}={current[name]!r}. "
                f"Resume with {name}={saved[name]}, or start a new run from the checkpoint's weights."
            )


def _guess_optimizer(state_dict: Mapping[str, Any]) -> str:
    group = (state_dict.get("param_groups") or [{}])[0]
    signs = {"betas": "Adam or one of its kin", "relative_step": "Adafactor", "nesterov": "SGD"}
    return next((name for key, name in signs.items() if key in group), "another optimizer")
