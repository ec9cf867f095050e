"""Quantized checkpoints. Those in FP8 and MXFP4 are unpacked as they load, and the others cannot be trained."""

import copy
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor
from transformers.quantizers import AutoHfQuantizer

from flora_hf.app.models import source
from flora_hf.app.models.vocabulary import buildable
from flora_hf.compat.transformers import save_under_stored_names
from flora_hf.placement.held.checkpoint import unpack_checkpoint
from flora_hf.trainer.checkpoints import weight_shapes

UNPACKED_DTYPE = torch.bfloat16
# compressed-tensors and FBGEMM store the scales of FP8 weights under other names than transformers' own format.
_OTHER_NAMES = {r"\.weight_scale$": ".weight_scale_inv", r"\.input_scale$": ".activation_scale"}
_SCALE_SUFFIX = re.compile(r"_scale(_inv|s)?$")


def is_unpacked(config: Any) -> bool:
    """Whether the checkpoint is quantized in a format that loading unpacks."""
    return _unpacked_as(_quantization(config)) is not None


def refuse_if_packed(config: Any, only_runs: bool = False) -> None:
    """`only_runs` says that the weights will not change, so that it is enough if transformers can run them."""
    options = _quantization(config)
    if not options or _unpacked_as(options) or (only_runs and _can_run(options)):
        return
    method = options.get("quant_method") or ("bitsandbytes" if "load_in_4bit" in options else "an unknown method")
    bits = 4 if options.get("load_in_4bit") else 8 if options.get("load_in_8bit") else options.get("bits")
    raise ValueError(
        f"{config.name_or_path} is quantized{f' to {bits} bits' * bool(bits)} with {method}, and such weights cannot "
        "be trained. Name the unquantized model instead. It trains in the same GPU memory, because --memory "
        "stores its weights in 8 bits, or offloads them. FP8 and MXFP4 checkpoints work too."
    )


def without_quantization(config: Any) -> Any:
    config = copy.deepcopy(config)
    for part in (config, config.get_text_config()):
        vars(part).pop("quantization_config", None)
    return config


def load_unpacked(kind: Any, name: str, config: Any, **options: Any) -> tuple[Any, set[str], set[str]]:
    """Load a checkpoint with the auto class `kind`. Also return the names of the missing and the unexpected weights."""
    unpack_checkpoint(name)
    options |= _loading_options(buildable(config))
    model, report = kind.from_pretrained(name, output_loading_info=True, use_kernels=False, **options)
    missing, unexpected = set(report["missing_keys"]), set(report["unexpected_keys"])
    if is_unpacked(config):
        _check_blocks(config, weight_shapes(files := source.stored_weights(name)))
        _check_scales_were_used(config, model, unexpected)
        save_under_stored_names(model, files)
    return model, missing, unexpected


def _loading_options(config: Any) -> dict[str, Any]:
    """The arguments, `config` among them, with which `from_pretrained` unpacks the checkpoint on every device."""
    options = _quantization(config)
    if (method := _unpacked_as(options)) is None:
        return {"config": config}
    config, is_native = without_quantization(config), options["quant_method"] == method
    config.quantization_config = (options if is_native else {}) | {"quant_method": method, "dequantize": True}
    return {"config": config} if is_native else {"config": config, "key_mapping": _OTHER_NAMES}


def _check_blocks(config: Any, shapes: Mapping[str, list[int]]) -> None:
    """transformers divides a matrix evenly among its scales, which is wrong if its last block is a partial one."""
    block = _quantization(config).get("weight_block_size")
    for name, shape in shapes.items():
        grid = shapes.get(f"{name}_scale_inv") if block and name.endswith(".weight") else None
        if block and grid and len(grid) >= 2:
            sides = zip(shape[-2:], grid[-2:], block, strict=True)
            if any(side % size and 1 < count == math.ceil(side / size) for side, count, size in sides):
                raise _cannot_unpack(config, f"{name} does not divide into blocks of {block[0]} x {block[1]}")


def _check_scales_were_used(config: Any, model: Any, unused: Collection[str]) -> None:
    """Without its scale, a weight would load with values that are far too large."""
    weights = model.state_dict().keys()
    for name in sorted(unused):
        if (weight := _SCALE_SUFFIX.sub("", name)) != name and weight in weights:
            raise _cannot_unpack(config, f"it does not apply {name}")


def ignored_weights(model: Any, name: str, config: Any, unexpected: Collection[str]) -> dict[str, Tensor]:
    """What the checkpoint `name` holds for modules that transformers does not build, unpacked as the model is."""
    weights = source.ignored_weights(model, source.stored_weights(name), unexpected)
    return _unpacked(weights, config) if is_unpacked(config) else weights


def _unpacked(weights: Mapping[str, Tensor], config: Any) -> dict[str, Tensor]:
    """Unpack FP8 weights that transformers does not load."""
    result = dict(weights)
    for name, values in weights.items():
        scale = next((key for key in (f"{name}_scale_inv", f"{name}_scale") if key in weights), None)
        if scale and values.is_floating_point() and values.itemsize == 1:
            grid = torch.atleast_2d(result.pop(scale))
            grid = (grid.float() - 127).exp2() if grid.dtype == torch.uint8 else grid.float()  # uint8 is an exponent
            block = _quantization(config).get("weight_block_size") or (1, 1)
            for axis, size in zip((-2, -1), block, strict=True):
                side, count = values.shape[axis], grid.shape[axis]
                size = size if count == math.ceil(side / size) else side // count
                grid = grid.repeat_interleave(size, axis).narrow(axis, 0, side)
            result[name] = (values.float() * grid).to(UNPACKED_DTYPE)
            for other in ("activation_scale", "input_scale"):
                result.pop(f"{name.rpartition('.')[0]}.{other}", None)
    return result


def _quantization(config: Any) -> dict[str, Any]:
    found = (getattr(part, "quantization_config", None) for part in (config, config.get_text_config()))
    return dict(next(filter(None, found), {}))


def _unpacked_as(options: Mapping[str, Any]) -> str | None:
    """The method of transformers that unpacks this format."""
    method = options.get("quant_method")
    if method in ("fp8", "mxfp4"):
        return str(method)
    if method == "compressed-tensors" and options.get("format") in ("float-quantized", "naive-quantized"):
        weights = [group.get("weights") or {} for group in (options.get("config_groups") or {}).values()]
        return "fp8" if {(one.get("type"), one.get("num_bits")) for one in weights} == {("float", 8)} else None
    return "fp8" if method == "fbgemm_fp8" else None


def _can_run(options: dict[str, Any]) -> bool:
    try:
        AutoHfQuantizer.from_config(options, pre_quantized=True).validate_environment(device_map=None)
    except Exception:  # each method has its own errors for a missing library or device
        return False
    return True


def _cannot_unpack(config: Any, reason: str) -> ValueError:
    return ValueError(
        f"transformers cannot unpack {config.name_or_path}: {reason}. Name the unquantized model instead."
    )
