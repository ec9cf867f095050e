"""A PEFT adapter from the factors of a change. PEFT itself runs it when it is measured."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModelForMultimodalLM

from flora_hf.app.export.change import Change
from flora_hf.app.export.factors import Factors, is_embedding, is_linear, stacked_weights
from flora_hf.app.models.lora import import_peft
from flora_hf.app.weights.blockwise import Blockwise
from flora_hf.compat.peft import experts_have_inputs_last

# Programs that serve adapters take neither.
EMBEDDINGS, NORMS = "embeddings", "norms"  # the head counts as an embedding, and biases and routers count as norms
_NAME = "default"  # of an adapter in PEFT


class Adapter:
    """Adds an adapter of this rank to `blockwise`.

    Attributes:
        parts: Those of EMBEDDINGS and NORMS that it holds.
        factors: Its low-rank matrices.
        has_experts: Whether some of them are for stacked experts.
    """

    def __init__(
        self, blockwise: Blockwise, change: Change, factors: Mapping[str, Factors], rank: int, with_norms: bool
    ) -> None:
        self.blockwise, self._change, self.rank = blockwise, change, rank
        peft, model = import_peft(), blockwise.model
        modules = dict(model.named_modules())
        adapted = {name: modules[name.rpartition(".")[0]] for name in factors}
        stacked = [name for name, module in adapted.items() if stacked_weights(module)]
        linear = {name.removesuffix(".weight"): module for name, module in adapted.items() if name not in stacked}
        biases = [module.bias for module in linear.values() if getattr(module, "bias", None) is not None]
        biases = biases if with_norms and any(map(self._has_changed, biases)) else []
        copied = [path for path, module in modules.items() if with_norms and self._is_copied(module)]
        held = {EMBEDDINGS: any(is_embedding(model, one) for one in adapted.values()), NORMS: biases or copied}
        self.parts = [part for part, is_held in held.items() if is_held]
        self._targets, self.has_experts = list(linear), bool(stacked)
        config = peft.LoraConfig(
            r=rank,
            lora_alpha=rank,
            target_modules=list(linear),
            target_parameters=stacked or None,
            modules_to_save=copied or None,
            bias="lora_only" if biases else "none",
            task_type="SEQ_2_SEQ_LM" if model.config.is_encoder_decoder else "CAUSAL_LM",
        )
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.simplefilter("ignore")  # of tied weights, and of settings that PEFT puts right by itself
            self._wrapped = peft.get_peft_model(model, config).eval().requires_grad_(False)
        self._wrapped.peft_config[_NAME].base_model_name_or_path = change.base.name
        for bias in biases:
            bias.data = change.blended(blockwise.names.pop(bias)).to(bias.dtype)
        paths = {module: path for path, module in modules.items()}
        for module in model.modules():
            if isinstance(module, peft.tuners.lora.LoraLayer):
                name = f"{paths[module.get_base_layer()]}.{getattr(module, 'parameter_name', 'weight')}"
                self._fill(module, factors.get(name))
            elif isinstance(module, peft.utils.ModulesToSaveWrapper):
                copies = module.modules_to_save[_NAME].parameters()
                for original, copy in zip(module.original_module.parameters(), copies, strict=True):
                    copy.data = change.blended(blockwise.names[original]).to(original.dtype)
        self.factors = [weight for name, weight in model.named_parameters() if ".lora_" in name]

    def save(self, folder: Path) -> None:
        """Store the factors in bfloat16, and go on with what PEFT reads back."""
        peft, config = import_peft(), self._wrapped.peft_config[_NAME]
        if self._change.trained.kind is AutoModelForMultimodalLM:
            config.target_modules = _with_text_only_names(self._targets)
            config.target_parameters = _with_text_only_names(config.target_parameters or []) or None
        state = {
            name: values.bfloat16() if ".lora_" in name else values
            for name, values in self._wrapped.state_dict().items()
        }
        self._wrapped.save_pretrained(folder, state_dict=state, save_embedding_layers=False)
        for factor in self.factors:
            factor.zero_()
        peft.set_peft_model_state_dict(self._wrapped, peft.load_peft_weights(str(folder), device="cpu"))

    def _has_changed(self, weight: Tensor) -> bool:
        name = self.blockwise.names[weight]
        return name in self._change.names and not torch.equal(
            self._change.trained.read(name), self._change.before(name)
        )

    def _is_copied(self, module: nn.Module) -> bool:
        """PEFT can store a module as it is, which is small if it has no children and none of the large matrices."""
        if [*module.children()] or is_linear(module) or stacked_weights(module):
            return False
        return not is_embedding(self.blockwise.model, module) and any(map(self._has_changed, module.parameters()))

    def _fill(self, layer: Any, factors: Factors | None) -> None:
        """PEFT may match a layer that has no factors. Its adapter then stays as it began, without effect."""
        if factors is None:
            return
        left, right = factors.of_rank(self.rank)
        if _NAME in layer.lora_embedding_A:
            down, up = layer.lora_embedding_A[_NAME], layer.lora_embedding_B[_NAME]
            has_inputs_last = False
        else:
            down, up = layer.lora_A[_NAME].weight, layer.lora_B[_NAME].weight
            has_inputs_last = experts_have_inputs_last(layer) if left.ndim == 3 else not layer.fan_in_fan_out
        outputs, inputs = (left, right) if has_inputs_last else (right.mT, left.mT)
        if left.ndim == 3:  # PEFT keeps A as (experts × rank, inputs), and B as (outputs, rank × experts)
            outputs, inputs = outputs.permute(1, 2, 0).flatten(1), inputs.flatten(0, 1)
        down.copy_(inputs)
        up.copy_(outputs)


def _with_text_only_names(names: list[str]) -> list[str]:
    """`pipeline` loads only the text model of some multimodal checkpoints, and that has shorter names."""
    return sorted({*names, *(name.replace("model.language_model.", "model.") for name in names)})
