"""What `flora-hf plan` reports: every method's prediction for one model, and the best setting that fits."""

from dataclasses import asdict, replace
from importlib.util import find_spec
from typing import Any

import torch
import transformers

from flora_hf.app.models.configs import load_model_config
from flora_hf.app.models.quantized import refuse_if_packed
from flora_hf.app.plan.batches import BatchSplit, packed_splits
from flora_hf.app.plan.capacity import needed
from flora_hf.app.plan.methods import ADAFACTOR, ADAMW, LORA, METHODS, Method
from flora_hf.app.plan.predict import build_without_weights
from flora_hf.app.plan.search import Search
from flora_hf.app.plan.setting import MICRO_BATCH_TOKENS, Setting, command_line
from flora_hf.app.plan.workload import Workload
from flora_hf.messages import logger, missing_extra, size_as_typed

FORMAT_VERSION = 1
_NOT_IN_HEADING = ("packing", "objective", "every_n_layers")
_AUTOCAST_FLAGS = {"bfloat16": "bf16", "float16": "fp16"}


def make_plan(
    name: str,
    dtype: str | None,
    workload: Workload,
    splits: list[BatchSplit],
    memory: int | None,
    host_memory: int | None,
    weight_bits: int | None = None,
    lists_all: bool = True,
) -> dict[str, Any]:
    """The plan as `--json` prints it. Sizes are in bytes, and the table is for the smallest of `splits`.

    Without `weight_bits`, the search takes 8 bits where 16 do not fit. Without `lists_all`, the table is left empty if
    the weights alone exceed `memory`, which spares most of the time.
    """
    model = _load(name, dtype, workload)
    search = Search(
        model,
        workload,
        splits,
        memory or 0,
        host_memory,
        may_offload=host_memory is not None,
        may_use_8_bits=not weight_bits,
    )
    methods = [method for method in METHODS if not method.lora_rank or find_spec("peft")]
    if len(methods) < len(METHODS):
        logger.warning(missing_extra("The row for LoRA", "peft", "lora"))
    flora = Method.flora("weight_bits=8" * (weight_bits == 8))
    if weight_bits == 8:
        methods = [one for one in map(_in_8_bits, methods) if search.can_store(one)]
    is_listed = lists_all or not memory or sum(weight.nbytes for weight in model.parameters()) < search.budget
    table = [search.setting(method, False, workload, splits[-1]) for method in methods if is_listed]
    if host_memory and not memory:
        table += [search.setting(method, True, workload, splits[-1]) for method in methods if method.optim == "flora"]
    heading = replace(workload, **splits[-1]._asdict())
    plan = {
        "format_version": FORMAT_VERSION,
        "model": name,
        "parameters": model.num_parameters(),
        "dtype": str(model.dtype).removeprefix("torch."),
        **{name: value for name, value in asdict(heading).items() if name not in _NOT_IN_HEADING},
        **({"pairs": True} if workload.objective.rows_per_example == 2 else {}),
        **({"host_memory": host_memory} if host_memory else {}),
        "methods": [_row(setting, search) for setting in table],
    }
    if memory is None:
        return plan
    # `train` starts from FLORA's defaults. LoRA comes last, because it does not train the weights.
    train = search.best(flora)
    best = search.best(ADAMW) or search.best(ADAFACTOR) or train or (search.best(LORA) if LORA in methods else None)
    if len(splits) > 1 and not model.config.is_encoder_decoder:  # it packs rows, unless the user sets the micro-batch
        packed = packed_splits(splits[0], [workload.seq_len], workload.seq_len)
        train = replace(search, splits=packed).best(flora)
    tried = [best] if best else [search.smallest(method) for method in (flora, *{LORA}.intersection(methods))]
    smallest = min(table + tried, key=lambda setting: setting.peak)
    return plan | {
        "memory": memory,
        "usable": search.budget,
        "fits": best is not None,
        "best": best and _row(best, search),
        "train": train and _row(train, search),
        "smallest": _row(smallest, search),
        "short_by": max(0, smallest.peak - search.budget),
    }


def _in_8_bits(method: Method) -> Method:
    return replace(method, options=method.options.with_defaults(weight_bits=8)) if method.optim == "flora" else method


def _load(name: str, dtype: str | None, workload: Workload) -> Any:
    transformers.logging.set_verbosity_error()
    config = load_model_config(name)
    refuse_if_packed(config)
    positions = getattr(config.get_text_config(), "max_position_embeddings", None)
    sides = workload.objective.rows_per_example
    if positions and 0 < positions < max(workload.seq_len, workload.target_len) // sides:
        raise ValueError(f"{name} has {positions} positions, too few for --seq-len {workload.seq_len // sides}.")
    if sides > 1 and config.is_encoder_decoder:
        raise ValueError(f"--pairs is for a decoder-only model, which {name} is not.")
    if workload.host_checkpoints and workload.device != "gpu":
        raise ValueError("On a CPU or a Mac, checkpoints are on the host anyway. Use --checkpointing, or --device gpu.")
    stored_in = getattr(torch, dtype) if dtype else config.dtype or torch.float32
    model = build_without_weights(config, stored_in, images=workload.images)
    if workload.checkpointing and not model.supports_gradient_checkpointing:
        raise ValueError(f"{name} does not support activation checkpointing. Drop --checkpointing.")
    return model


def _row(setting: Setting, search: Search) -> dict[str, Any]:
    method, workload, prediction = setting.method, setting.workload, setting.prediction
    if method.optim == "flora":  # with its rank named, so that the flags leave nothing to be chosen again
        method = replace(method, options=method.options.with_defaults(rank=method.options.config.rank))
    dtype = str(search.model.dtype).removeprefix("torch.")
    # `train` plans an offloaded run again, and would otherwise choose the bits again too.
    bits = {"weight_bits": method.options.config.weight_bits} if setting.offloading else {}
    flagged = replace(method, options=method.options.with_defaults(**bits))
    options = {"optim": method.optim, **replace(setting, method=flagged).options, "dtype": dtype}
    options |= {"lora_rank": method.lora_rank} if method.lora_rank else {}
    options |= {_AUTOCAST_FLAGS[workload.autocast]: True} if workload.autocast else {}
    row = {
        "method": method.name,
        "flags": command_line(options),
        "peak": setting.peak,
        **{name: getattr(prediction, name) for name in ("weights", "gradients", "state", "activations")},
        **{name: getattr(workload.padded(), name) for name in ("batch_size", "accumulation", "checkpointing")},
        **({MICRO_BATCH_TOKENS: workload.tokens} if workload.packing else {}),
        **({"every_n_layers": workload.every_n_layers} if workload.every_n_layers > 1 else {}),
        "host_checkpoints": prediction.host_checkpoints,
        "keeps_scores": prediction.keeps_scores,
    }
    if not (offloading := setting.offloading):
        return row
    memory = search.memory or needed(setting.peak, workload.device)
    sizes = {"memory": size_as_typed(memory), "host_memory": size_as_typed(search.host_memory or 0)}
    return row | {
        "flags": command_line(options | sizes),
        "weights": offloading.kept_weights + offloading.travelling_weights,
        "offloading": {**asdict(offloading), "summary": offloading.describe(workload)},
    }
