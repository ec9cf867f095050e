"""A checkpoint whose weights are read one at a time, under the names and in the shapes that its model has."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from flora_hf.app.models import quantized
from flora_hf.app.models.building import build_on_meta
from flora_hf.app.models.configs import auto_class, load_model_config
from flora_hf.app.plan.offloading import all_on_disk
from flora_hf.messages import without_warnings_in_logs
from flora_hf.placement.offload.discovery import offloaded_by_name

Values = Callable[[str], Tensor]  # from a weight's name to its values, on the CPU


class StoredModel:
    """transformers loads it with its matrices left on the disk. Those that loading converts are written to `scratch`.

    Attributes:
        model: Its structure, buffers and generation config. It is not for running.
        shapes: The shape of each weight. A tied one is listed under each of its names.
        missing: The weights that the checkpoint has no values for.
    """

    def __init__(self, name: str, scratch: Path, kind: Any = None) -> None:
        config = load_model_config(name)
        quantized.refuse_if_packed(config)
        self.name, self.config, self.kind = name, quantized.without_quantization(config), kind or auto_class(config)
        self.dtype: torch.dtype = config.dtype or torch.float32
        places, folder = all_on_disk(build_on_meta(config, self.kind, self.dtype)), tempfile.mkdtemp(dir=scratch)
        # Loading would say that weights are offloaded, and list the missing ones, which the caller judges.
        with without_warnings_in_logs():
            self.model, self.missing, self._unexpected = quantized.load_unpacked(
                self.kind, name, config, dtype=self.dtype, device_map=places, offload_folder=folder
            )
        self._stored_config = config
        self._offloaded = offloaded_by_name(self.model)
        self._tensors = self.model.state_dict()
        self.shapes = {name: weight.shape for name, weight in self.model.named_parameters(remove_duplicate=False)}

    def read(self, name: str) -> Tensor:
        """The values of a weight or of a stored buffer. They must not be changed in place."""
        return self._offloaded[name].read() if name in self._offloaded else self._tensors[name]

    def ignored_weights(self) -> dict[str, Tensor]:
        """What the checkpoint holds for modules that transformers does not build."""
        return quantized.ignored_weights(self.model, self.name, self._stored_config, self._unexpected)
