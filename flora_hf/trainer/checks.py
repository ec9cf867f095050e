"""Set-ups that FLORA refuses before the Trainer starts."""

from typing import Any

from accelerate.utils import parse_flag_from_env

from flora_hf.compat import transformers as compat
from flora_hf.config import FloraConfig
from flora_hf.layers.holding import refusal_of_fsdp
from flora_hf.placement import fsdp


def check_setup(trainer: Any, config: FloraConfig) -> None:
    args, state = trainer.args, trainer.accelerator.state
    if trainer.is_deepspeed_enabled or parse_flag_from_env("ACCELERATE_USE_DEEPSPEED"):
        raise ValueError(fsdp.DEEPSPEED_REFUSAL)
    if trainer.is_fsdp_enabled and state.fsdp_plugin.fsdp_version != 2:
        raise ValueError(fsdp.FSDP1_REFUSAL)
    if parse_flag_from_env("ACCELERATE_USE_FSDP") and not trainer.is_fsdp_enabled:
        raise ValueError(
            "FSDP was asked for, but accelerate only starts it on several accelerators and would run without it here. "
            "Launch without FSDP, or shard the model yourself and use `Flora` in your own loop."
        )
    layout = getattr(trainer.accelerator, "parallelism_config", None)
    if any(getattr(layout, size, 1) > 1 for size in ("tp_size", "cp_size", "sp_size")):
        raise ValueError(fsdp.TENSOR_PARALLEL_REFUSAL)
    check_arguments(args, config)


def check_arguments(args: Any, config: FloraConfig) -> None:
    """The checks that need only the Trainer's arguments, and so can run before a model is loaded."""
    if args.device.type == "xla":
        raise ValueError("FLORA does not support XLA devices. Use a GPU or the CPU, or optim='adafactor'.")
    if args.n_gpu > 1:
        raise ValueError(
            f"With {args.n_gpu} GPUs in one process the Trainer uses DataParallel, which keeps full gradients. "
            "Start the script with `accelerate launch` or `torchrun`, or set CUDA_VISIBLE_DEVICES=0."
        )
    if config.layerwise:
        _check_layerwise(args)
    check_holding(args, config)


def check_holding(args: Any, config: FloraConfig) -> None:
    if config.holds and (args.fsdp or parse_flag_from_env("ACCELERATE_USE_FSDP")):
        raise ValueError(refusal_of_fsdp(config))
    if config.holds and args.torch_compile:
        raise ValueError(f"FLORA's {config.holding_option} does not work with torch_compile. Drop one of the two.")


def _check_layerwise(args: Any) -> None:
    reentrant = (compat.checkpointing_kwargs(args) or {}).get("use_reentrant")
    conflicts = [
        (args.max_grad_norm, f"clipping by global norm (max_grad_norm={args.max_grad_norm})", "set max_grad_norm=0"),
        (args.fp16, "fp16's loss scaling", "use bf16"),
        (args.world_size > 1, "several processes", "use one process"),
        (args.torch_compile, "torch_compile", "turn torch_compile off"),
        (reentrant, "reentrant activation checkpointing", "set use_reentrant=False"),
    ]
    for present, what, way_out in conflicts:
        if present:
            raise ValueError(
                f"FLORA's layerwise=true updates a weight before the other gradients are known, so it cannot work with "
                f"{what}. Either {way_out}, or set layerwise=false."
            )
