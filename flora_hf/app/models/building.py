"""Building a model without weights."""

from typing import Any

import torch

from flora_hf.app.models.quantized import without_quantization
from flora_hf.app.models.vocabulary import buildable


def build_on_meta(config: Any, kind: Any, dtype: torch.dtype) -> Any:
    """The model as it is once unpacked. `kind` is an auto class, and `config` is left as it is."""
    with torch.device("meta"):
        model = kind.from_config(buildable(without_quantization(config)), dtype=dtype)
    model.tie_weights()  # not every release does so on the meta device
    return model
