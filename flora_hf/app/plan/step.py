"""The parts of an optimizer step as the Trainer would set them up."""

from dataclasses import replace
from typing import Any

import torch
from accelerate.utils import convert_to_fp32
from torch import Tensor, nn
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.optimization import Adafactor

from flora_hf.app.models.lora import add_lora
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.skeleton import shallow_copy
from flora_hf.app.plan.workload import Workload
from flora_hf.compat import transformers as compat
from flora_hf.optimizer import Flora


def trained_copy(model: Any, method: Method, workload: Workload) -> Any:
    """A shallow copy of a model on the meta device, with its adapters and its checkpointing."""
    # transformers would count the layers of the copy, so those that keep their activations are chosen before.
    layers = [layer for layer in model.modules() if isinstance(layer, GradientCheckpointingLayer)]
    spared = {layer for index, layer in enumerate(layers) if index % workload.every_n_layers}
    model, spared_copies = shallow_copy(model, spared)
    if method.lora_rank:
        with torch.device("meta"):
            model = add_lora(model, method.lora_rank)
    if workload.checkpointing:
        compat.enable_checkpointing(model, **({"offload": True} if workload.host_checkpoints else {}))
    for layer in spared_copies:
        vars(layer)["gradient_checkpointing"] = False
    return model.train()


def loss_of(model: Any, batch: dict[str, Any], workload: Workload) -> Tensor:
    def forward(**inputs: Any) -> Any:
        if not workload.autocast:
            return model(**inputs)
        with torch.autocast("cpu", getattr(torch, workload.autocast)):
            outputs = model(**inputs)
        return convert_to_fp32(outputs)  # as accelerate does, to the logits too

    options = {"use_cache": False} if hasattr(model.config.get_text_config(), "use_cache") else {}
    return workload.objective.forward(forward, batch | options).sum()


def optimizer_of(model: nn.Module, method: Method) -> torch.optim.Optimizer:
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    if method.optim == "flora":
        config = method.options.config
        return Flora(model, total_steps=1, config=replace(config, chunked_loss=config.chunked_loss is not False))
    if method.optim == "adafactor":
        return Adafactor(weights, lr=1e-3, scale_parameter=False, relative_step=False)
    if method.optim == "adamw_torch":
        return torch.optim.AdamW(weights, foreach=True)
    return torch.optim.AdamW(weights, fused=True)
