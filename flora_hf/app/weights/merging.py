"""Turning a PEFT adapter and its base into a plain model."""

import copy
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from flora_hf.app.models import source
from flora_hf.app.models.lora import import_peft, set_adapter_weights
from flora_hf.app.models.published import keep_published
from flora_hf.app.weights.blockwise import Blockwise
from flora_hf.app.weights.saving import rounded, save_model
from flora_hf.app.weights.stored import StoredModel


def merge_adapter(adapter: str, base: StoredModel, folder: Path, dtype: torch.dtype | None = None) -> None:
    """Write the merged model to `folder`, in `dtype` or else the base's, with the adapter's tokenizer if it has one."""
    config = copy.deepcopy(base.config)
    merged = _Merged(adapter, base, config)
    if merged.changes_tied_weight:  # the embedding and the head then differ
        for part in (config, config.get_text_config()):
            part.tie_word_embeddings = False
        merged = _Merged(adapter, base, config)
    config.dtype = config.get_text_config().dtype = dtype or base.dtype

    def values(name: str) -> Tensor:
        stored = base.read(name)
        own = config.dtype if stored.dtype == base.dtype else stored.dtype
        return rounded(merged.values(name), own, name) if merged.changes(name) else stored.to(own)

    save_model(base, values, folder, config)
    for origin in (base.name, adapter):
        source.copy_all_but_weights(origin, folder)
    keep_published(base.name, folder)


class _Merged:
    """PEFT itself merges each weight, so every kind of LoRA that it can merge works."""

    def __init__(self, adapter: str, base: StoredModel, config: Any) -> None:
        peft, blockwise = import_peft(), Blockwise(base, torch.float32, config)
        model, self._base, self._names = blockwise.model, base, blockwise.names
        self._weights = dict(model.named_parameters(remove_duplicate=False))
        self._load(peft, model, adapter)
        self._layers, self._replaced = defaultdict(list), dict[Tensor, Tensor]()
        for module in model.modules():
            if isinstance(module, peft.tuners.lora.LoraLayer):
                for weight in module.get_base_layer().parameters(recurse=False):
                    self._layers[weight].append(module)
            elif isinstance(module, peft.utils.ModulesToSaveWrapper):
                saved = module.modules_to_save["default"].parameters()
                self._replaced |= zip(module.original_module.parameters(), saved, strict=True)
        names = [name for name in self._weights if self.changes(name)]
        self.changes_tied_weight = len({self._weights[name] for name in names}) < len(names)

    def _load(self, peft: Any, model: Any, adapter: str) -> None:
        config = peft.PeftConfig.from_pretrained(adapter)
        if config.peft_type != "LORA" or config.trainable_token_indices or config.layer_replication:
            raise ValueError(f"{adapter} is no plain LoRA adapter. Merge it with PEFT, and name the merged model.")
        if config.init_lora_weights not in (True, False, "gaussian", "eva", "orthogonal"):
            raise ValueError(
                f"{adapter} has init_lora_weights={config.init_lora_weights}, which changes its base too. "
                "Merge it with PEFT, and name the merged model."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of tied weights, which we untie
            wrapped = peft.PeftModel(model, config)
        stored = peft.load_peft_weights(adapter, device="cpu")
        # An adapter may hold entire weights too, such as biases. Loading needs real memory to copy them into.
        self._loaded = set[Tensor]()
        for name, weight in wrapped.named_parameters(remove_duplicate=False):
            if (is_base := name in stored) or (".modules_to_save." in name):
                weight.data = torch.zeros(weight.shape)
                self._loaded |= {weight} if is_base else set()
        set_adapter_weights(wrapped, stored, adapter, self._base.name)

    def changes(self, name: str) -> bool:
        weight = self._weights.get(name)
        return any(weight in changed for changed in (self._layers, self._replaced, self._loaded))

    @torch.no_grad()
    def values(self, name: str) -> Tensor:
        weight = self._weights[name]
        if weight in self._replaced:
            return self._replaced[weight].detach().to(torch.float32, copy=True)
        layers = self._layers.get(weight, [])
        # Merging a layer may change its other weights too, as it does a bias, so they all get values.
        earlier = {own: own.data for layer in layers[:1] for own in layer.get_base_layer().parameters(recurse=False)}
        for own in earlier:
            own.data = (own.data if own in self._loaded else self._base.read(self._names[own])).to(own.dtype, copy=True)
        for layer in layers:
            layer.merge()
            layer.merged_adapters.clear()  # its weights are put back below
        merged = weight.data if layers else weight.data.clone()
        for own, data in earlier.items():
            own.data = data
        return merged
