"""A decoder's log-probability of each label, with a gradient. With lazy logits, that is the chunked loss."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

_IGNORED = -100


def token_log_probs(model: Any, inputs: Mapping[str, Any]) -> Tensor:
    """At each position, that of the next label, or 0 if it is ignored. The result has the shape of the labels."""
    labels = nn.functional.pad(inputs["labels"][:, 1:], (0, 1), value=_IGNORED)
    inputs = {name: value for name, value in inputs.items() if name != "labels"} | {"use_cache": False}
    logits = model(**inputs)["logits"]
    targets = labels.flatten().to(logits.device)
    return -nn.functional.cross_entropy(logits.float().flatten(0, 1), targets, reduction="none").view(labels.shape)
