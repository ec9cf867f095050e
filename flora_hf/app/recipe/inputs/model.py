"""Loading a run's model, and its task around the model's tokenizer."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoModelForMultimodalLM

from flora_hf.app.models import multimodal, quantized, source, vision
from flora_hf.app.models.building import build_on_meta
from flora_hf.app.models.configs import config_of_type, is_multimodal, load_model_config
from flora_hf.app.models.image_settings import with_settings
from flora_hf.app.models.lora import add_lora, add_lora_from_scratch
from flora_hf.app.models.vocabulary import buildable, grow_vocabulary
from flora_hf.app.recipe.inputs.kernels import choose_kernels
from flora_hf.app.recipe.settings.options import RunOptions
from flora_hf.app.tasks.options import DataOptions
from flora_hf.app.tasks.registry import find_task
from flora_hf.app.tasks.task import Task
from flora_hf.messages import format_bytes, logger

_HEADS = ["classifier", "score", "classification_head"]


class Remainder(NamedTuple):
    """What the checkpoint holds beside the model that trains. It is saved with that model, unchanged."""

    weights: Mapping[str, Tensor]
    files: Mapping[str, bytes]


def config_of(options: RunOptions) -> Any:
    load = load_model_config if options.model_name_or_path else config_of_type
    config = load(options.model, options.config_overrides)
    return quantized.without_quantization(config) if options.starts_at_random else config


def load_task(options: RunOptions, task_options: DataOptions, config: Any) -> Task:
    kind = find_task(options.task)
    own_tokenizer = options.tokenizer_name if kind.reads_text else None
    processor = kind.load_processor(own_tokenizer or source.with_tokenizer(options.model))
    if own_tokenizer and len(processor) > (size := config.get_text_config().vocab_size):
        raise ValueError(
            f"The tokenizer {own_tokenizer} has {len(processor)} tokens, but the model has "
            f"{size}. Name another, or add vocab_size={len(processor)} to config_overrides."
        )
    if not options.as_causal_lm and kind.reads_text and is_multimodal(config):
        source.use_processor_template(processor, own_tokenizer or options.model)
    task = kind(task_options, processor, config)
    task.keeps_all_parts = options.as_causal_lm or not kind.reads_text
    if options.as_causal_lm and task.auto_class is AutoModelForMultimodalLM:
        task.auto_class = AutoModelForCausalLM
    return task


def load_model(
    options: RunOptions, config: Any, task: Task, tokens: int, dtype: str, places: Any, folder: Path | None
) -> tuple[Any, Remainder]:
    """The model gets rows for at least `tokens` tokens.

    `places` is a device map, if any, and `folder` gets the weights that it puts on the disk.
    """
    saves_adapters = bool(options.lora_rank) and not options.merges_lora
    if saves_adapters and (task.adds_tokens or tokens):
        raise ValueError(
            "The run needs a token that the model has no trained embedding for, and LoRA does not train embeddings. "
            "Drop --lora_rank. If the token comes from the chat template, --chat_template default needs none."
        )
    unreached = _unreached_parts(config, task, tokens) if is_multimodal(config) and not task.keeps_all_parts else []
    ignored: dict[str, Tensor] = {}
    if options.starts_at_random:
        stored_in = torch.float32 if dtype == "auto" else getattr(torch, dtype)
        model, missing = task.auto_class.from_config(buildable(config), dtype=stored_in), set[str]()
    else:
        placing = {"device_map": _device_map(places, unreached), "offload_folder": folder} if places else {}
        model, missing, ignored = _from_checkpoint(options, config, task, dtype=dtype, **placing)
    if tokens:
        logger.info(f"The embedding grows to {tokens:,} tokens, to hold all of the tokenizer's.")
        grow_vocabulary(model, tokens)
        if (padding := getattr(config.get_text_config(), "pad_token_id", None)) is not None and padding < tokens:
            model.config.get_text_config().pad_token_id = padding
    weights = multimodal.take_out_parts(model, unreached, missing)
    if unreached:
        size = format_bytes(sum(weight.nbytes for weight in weights.values()))
        subject = "Text and images do" if task.images else "Text does"
        logger.info(f"{subject} not reach {', '.join(unreached)} ({size}). That stays unchanged, and off the device.")
    if task.images and not task.trains_vision and (frozen := vision.freeze_tower(model)):
        logger.info(f"The vision tower is frozen: {', '.join(frozen)}. --train_vision true trains it too.")
    task.adapt(model)
    choose_kernels(model)
    rest = Remainder({} if saves_adapters else weights | ignored, _side_files(options, task))
    if options.lora_rank is None:
        return model, rest
    if options.starts_at_random:
        return add_lora_from_scratch(model, options.lora_rank), rest
    return add_lora(model, options.lora_rank, modules_to_save=_HEADS if task.has_new_head else None), rest


def _unreached_parts(config: Any, task: Task, tokens: int) -> list[str]:
    model = build_on_meta(config, task.auto_class, torch.float32)
    if tokens:
        grow_vocabulary(model, tokens)
        if not multimodal.has_place_for(model, tokens - 1):
            raise ValueError(
                f"The run needs {tokens:,} tokens, but {type(model).__name__} keeps the ids after its "
                f"{config.get_text_config().vocab_size:,} for images or sound. Drop --special_tokens, or any template "
                "or data that needs a further token. The tokenizer's unused tokens can stand in for new ones."
            )
    return vision.parts_for_sound(model) if task.images else multimodal.unreached_parts(model)


def _from_checkpoint(
    options: RunOptions, config: Any, task: Task, **loading: Any
) -> tuple[Any, set[str], dict[str, Tensor]]:
    """Return the model, the names of its weights that the checkpoint lacks, and the checkpoint's that it lacks."""
    loading["ignore_mismatched_sizes"] = task.has_new_head
    model, missing, unexpected = quantized.load_unpacked(task.auto_class, options.model, config, **loading)
    ignored = quantized.ignored_weights(model, options.model, config, unexpected)
    if is_multimodal(config) and not is_multimodal(model.config) and task.keeps_all_parts:
        logger.warning(
            f"This run trains the text model alone, so it saves a {type(model).__name__}. "
            "A new run without --as_causal_lm would save the complete model."
        )
    # Weights that another class or another shape has no use for do not belong to the new model.
    is_same_model = type(model).__name__ in (config.architectures or ()) and not options.config_overrides
    return model, missing, ignored if is_same_model else {}


def _side_files(options: RunOptions, task: Task) -> dict[str, bytes]:
    if not options.model_name_or_path:
        return {}
    has_same_vocabulary = not (options.tokenizer_name or task.adds_tokens)
    files = source.side_files(options.model, has_same_vocabulary, getattr(task.processor, "chat_template", None))
    return with_settings(files, task.images.processor.settings) if task.images else files


def _device_map(places: Mapping[str, Any], unreached: list[str]) -> dict[str, Any]:
    """A classifier's head may be new, and then has no file to be read from.

    On the disk, the parts that text never reaches stay in the checkpoint's own files.
    """
    device = next((at for at in places.values() if at not in ("cpu", "disk")), "cpu")
    return (
        dict.fromkeys(unreached, device)  # a lone weight cannot be offloaded, and the planner's model lacks it
        | {name: device if name.split(".")[0].endswith((*_HEADS, "pooler")) else at for name, at in places.items()}
        | {path: "disk" for path in unreached if path in places}
    )
