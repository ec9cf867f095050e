"""Our record in a stored optimizer state: its format version, and the migration of older formats.

It imports nothing of the optimizer, because a run with another optimizer uses it to recognise our checkpoints.
"""

from collections.abc import Mapping
from typing import Any

FORMAT_VERSION = 4
RECORD = "flora"  # its key in the first parameter group
# In a weight's entry, this follows the shape of stacked experts whose rows are projected. Before format 3, none were.
TRANSPOSED = " transposed"


def is_flora_state(state_dict: Any) -> bool:
    groups = state_dict.get("param_groups") if isinstance(state_dict, Mapping) else None
    return bool(groups) and RECORD in groups[0]  # type: ignore[index]


def read_record(state_dict: Mapping[str, Any]) -> dict[str, Any]:
    """Return the record in the current format, or raise if the state is not one that this release can read."""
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
    if record["format_version"] == 1:  # Adafactor was its only rule
        record = {**record, "weights": [f"{weight}: adafactor" for weight in record["weights"]]}
    return record


def _guess_optimizer(state_dict: Mapping[str, Any]) -> str:
    group = (state_dict.get("param_groups") or [{}])[0]
    signs = {"betas": "Adam or one of its kin", "relative_step": "Adafactor", "nesterov": "SGD"}
    return next((name for key, name in signs.items() if key in group), "another optimizer")
