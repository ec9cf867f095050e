"""Loading a model or an adapter to generate with. What does not fit on the device is offloaded."""

import tempfile
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch
from accelerate import infer_auto_device_map
from transformers import AutoTokenizer, GenerationConfig

from flora_hf.app.models import quantized, source
from flora_hf.app.models.building import build_on_meta
from flora_hf.app.models.configs import auto_class, is_multimodal, load_model_config
from flora_hf.app.models.lora import import_peft, set_adapter_weights
from flora_hf.app.plan.capacity import free_host_memory, free_memory
from flora_hf.app.recipe.inputs.starting_model import check_base_of, merged_copy
from flora_hf.compat.transformers import unsplit_modules
from flora_hf.messages import logger

WEIGHTS_SHARE = 0.8  # of the free memory. The rest is for the cache of keys and values, and for a long prompt.


def load_tokenizer(name: str) -> Any:
    config = load_model_config(name)
    if any(kind.endswith("Classification") for kind in config.architectures or ()):
        raise ValueError(f"{name} is a classifier, which writes no text. Name a language model.")
    tokenizer = AutoTokenizer.from_pretrained(source.with_tokenizer(name), trust_remote_code=False)
    if is_multimodal(config):
        source.use_processor_template(tokenizer, name)
    return tokenizer


def load_model(name: str, use_cpu: bool, scratch: Path) -> Any:
    config, base = load_model_config(name), source.base_of_adapter(name)
    kind, dtype, memory = auto_class(config), config.dtype or torch.float32, _memory_for_weights(use_cpu)
    if hasattr(config, "quantization_config") and not quantized.is_unpacked(config):
        places: Any = "auto"  # only transformers knows how large the packed weights are
    else:
        blank = build_on_meta(config, kind, dtype)
        places = infer_auto_device_map(blank, memory, unsplit_modules(blank))
    is_offloaded = places != "auto" and _is_offloaded({*places.values()})
    if base is not None and is_offloaded:  # PEFT cannot add an adapter to weights that stay in their files
        logger.info(f"{base} does not fit on the device, so the adapter is merged into a temporary copy of it.")
        return load_model(merged_copy(name, base, scratch), use_cpu, scratch)
    if is_offloaded:
        logger.info("Some weights do not fit on the device and are offloaded, so the replies are slow.")
    placing = {"device_map": places, "max_memory": memory, "offload_folder": tempfile.mkdtemp(dir=scratch)}
    model, _, _ = quantized.load_unpacked(kind, base or name, config, dtype=dtype, **placing)
    return model if base is None else _with_adapter(model, name, base)


def _with_adapter(model: Any, adapter: str, base: str) -> Any:
    check_base_of(adapter, base)
    if source.stored_json(adapter, "generation_config.json"):  # it has the stop tokens of the run
        model.generation_config = GenerationConfig.from_pretrained(adapter)
    peft = import_peft()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of tied weights
        wrapped = peft.get_peft_model(model, peft.PeftConfig.from_pretrained(adapter))
    set_adapter_weights(wrapped, peft.load_peft_weights(adapter, "cpu"), adapter, base)
    return wrapped.eval()


def _memory_for_weights(use_cpu: bool) -> dict[int | str, int]:
    """By device, as accelerate names them."""
    host, own = round(WEIGHTS_SHARE * free_host_memory()), None if use_cpu else free_memory()
    if own is None:
        return {"cpu": host}
    if torch.backends.mps.is_available():  # its memory is the host's
        return {"mps": round(WEIGHTS_SHARE * own)}
    return {0: round(WEIGHTS_SHARE * own), "cpu": host}


def _is_offloaded(devices: Collection[int | str]) -> bool:
    return len(devices) > 1 or "disk" in devices
