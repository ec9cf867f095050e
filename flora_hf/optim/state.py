"""The stored form of the optimizer: torch's usual dictionary, with our record in the first parameter group.

Nothing stands beside `state` and `param_groups`, because distributed checkpoints keep only those two. They also refuse
a key that the file lacks, so the record has the same keys in every format, and each weight's entry names its rule.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from flora_hf.config import UPDATE_RULES, FloraConfig
from flora_hf.optim.layout import Layout
from flora_hf.optim.record import FORMAT_VERSION, TRANSPOSED, read_record
from flora_hf.optim.rule import rule_of
from flora_hf.optim.sketch import Sketch, State

# A resumed run cannot change these options: they set the scale of the stored second moments, and the size of a step.
_FIXED = ("rank", "projection", "embeddings", "target_modules", "factored", "scale_parameter")
_NOT_STORED = ("update", "lean", "tiles", "relative_lr", "weight_bits", "hold_steps")
_RELATIVE = "relative_lr"
_SHARED_BY_RULES = ("momentum", "momentum_period")


@dataclass
class Progress:
    """How far training has come. With the options, this determines every projection."""

    seed: int
    steps: int = 0  # optimizer steps so far, the skipped ones included
    skipped: int = 0
    hold: int = 1  # the steps for which a projection is held


def make_record(config: FloraConfig, rule: str, progress: Progress, sketches: Sequence[Sketch]) -> dict[str, Any]:
    weights = [f"{_describe(sketch)}: {rule_of(sketch.spec, config, rule)}" for sketch in sketches]
    counts = {"seed": progress.seed, "windows": progress.steps, "skipped": progress.skipped}
    counts |= {"hold": progress.hold} if config.holds else {}  # such a run is never sharded
    return {"format_version": FORMAT_VERSION, "options": _options(config), **counts, "weights": weights}


def transposed_stacks(state_dict: Mapping[str, Any]) -> set[str]:
    """The names of the stacked experts whose state is that of their transposes. A resumed run keeps them so."""
    weights = (entry.rpartition(": ")[0] for entry in read_record(state_dict)["weights"])
    return {weight.rpartition(" (")[0] for weight in weights if weight.endswith(TRANSPOSED)}


def is_transposed_stack(sketch: Sketch) -> bool:
    return sketch.spec.is_per_expert and sketch.spec.layout is Layout.TRANSPOSED


def read_state(
    state_dict: Mapping[str, Any], config: FloraConfig, sketches: Sequence[Sketch], hold: int
) -> tuple[Progress, str, list[State]]:
    """Check that the state suits this optimizer. Return how far it had come, the rule, and each weight's state.

    `hold` is the optimizer's own. If that was chosen from the run's length, the state's takes its place.
    """
    record = read_record(state_dict)
    _check_options(record["options"], _options(config))
    entries = [entry.rpartition(": ") for entry in record["weights"]]
    _check_weights([weight for weight, _, _ in entries], list(map(_describe, sketches)))
    saved_rules = [rule for _, _, rule in entries]
    rule = config.update or next((rule for rule in saved_rules if rule != "adafactor"), "adafactor")
    if rule not in UPDATE_RULES:
        raise ValueError(f"This FLORA state was saved with update={rule}, which this release lacks. Upgrade flora-hf.")

    keys, states = [key for group in state_dict["param_groups"] for key in group["params"]], []
    for key, sketch, saved_rule in zip(keys, sketches, saved_rules, strict=True):
        state = state_dict["state"].get(key, {})
        if saved_rule != rule_of(sketch.spec, config, rule):  # another rule cannot use the running means
            state = {name: value for name, value in state.items() if name in _SHARED_BY_RULES}
        elif saved_rule == "adafactor" and "row_means" in state and "column_means" not in state:
            raise ValueError(
                "This FLORA state was saved with update=adafactor, and part of it was not loaded: a sharded checkpoint "
                "gives an optimizer only what its own rule keeps. Resume with update=adafactor."
            )
        states.append(state)
    hold = record.get("hold", hold) if config.chooses_hold else hold
    return Progress(record["seed"], record["windows"], record["skipped"], hold), rule, states


def _check_weights(saved: list[str], current: list[str]) -> None:
    if saved != current:
        odd = sorted(set(saved) ^ set(current))
        reason = f"{odd[0]} is on one side only" if odd else "they are grouped in another order"
        raise ValueError(
            f"This FLORA state is for other weights: {reason}. "
            "Train the same weights as before, or start a new run from the checkpoint's weights."
        )


def _describe(sketch: Sketch) -> str:
    return f"{sketch.spec.name} {tuple(sketch.weight.shape)}{TRANSPOSED * is_transposed_stack(sketch)}"


def _options(config: FloraConfig) -> dict[str, Any]:
    options = {name: value for name, value in asdict(config).items() if name not in _NOT_STORED}
    if isinstance(config.target_modules, tuple):
        options["target_modules"] = list(config.target_modules)
    if config.relative_lr:  # the record may not gain a key, and the rate itself is in the parameter groups
        options["scale_parameter"] = _RELATIVE
    options["momentum_rank"] = None if config.beta1 is None else config.momentum_rank or config.rank
    return options


def _check_options(saved: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    if (was_relative := saved["scale_parameter"] == _RELATIVE) != (current["scale_parameter"] == _RELATIVE):
        had = "with" if was_relative else "without"
        raise ValueError(
            f"This FLORA state was saved {had} the option relative_lr, which changes what its learning rate means. "
            f"Resume {had} it, or start a new run from the checkpoint's weights."
        )
    names = list(_FIXED)
    if saved["beta1"] is not None:  # momentum may be turned on, and then starts at zero
        names.append("beta1" if current["beta1"] is None else "momentum_rank")
    for name in names:
        if saved[name] != current[name]:
            raise ValueError(
                f"This FLORA state was saved with {name}={saved[name]!r}, but now {name}={current[name]!r}. "
                f"Resume with {name}={saved[name]}, or start a new run from the checkpoint's weights."
            )
