"""Giving each micro-batch its share of an update's loss, where the model and the Trainer together do not.

The Trainer tells the model how many tokens the update has, and adds up the losses of its micro-batches.
"""

import inspect
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import nn

from flora_hf.compat import patches
from flora_hf.packing.division import IGNORED

_TOKENS = "num_items_in_batch"

# Given the keyword arguments of a forward pass, it returns others and a factor for the loss, or None to leave both.
Reweigh = Callable[[dict[str, Any]], tuple[dict[str, Any], Any] | None]


def counting_router_loss_once(trainer: Any) -> ExitStack:
    """A mixture of experts adds its router's balancing loss in full to the loss of each of an update's n micro-batches.

    Told of n times fewer tokens, it makes the rest of its loss n times as large. Dividing the sum by n then leaves the
    rest as it was, and the mean of the balancing losses.
    """
    divides_loss = getattr(trainer, "loss_is_scaled_for_ga", None) is False
    if divides_loss or _reads_router_loss(type(trainer)):
        return ExitStack()

    def reweigh(inputs: dict[str, Any]) -> tuple[dict[str, Any], Any] | None:
        if not _adds_router_loss(trainer.model, inputs):
            return None
        parts = trainer.current_gradient_accumulation_steps
        if trainer.args.average_tokens_across_devices:  # then the Trainer multiplies the loss by the processes
            parts *= trainer.accelerator.num_processes
        return inputs | {_TOKENS: inputs[_TOKENS] / parts}, 1 / parts

    return _reweighing(trainer, reweigh)


def weighing_by_tokens(trainer: Any) -> ExitStack:
    """For a decoder that may ignore the update's number of tokens, as many multimodal ones do.

    Each micro-batch's own mean loss, the router's included, counts by its share of the tokens.
    """

    def reweigh(inputs: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        share = (inputs["labels"][:, 1:] != IGNORED).sum() / inputs[_TOKENS]
        return {name: value for name, value in inputs.items() if name != _TOKENS}, share

    return _reweighing(trainer, reweigh)


def _reads_router_loss(kind: type) -> bool:
    """Whether the Trainer's own code takes the balancing loss from the outputs, as TRL's does to weigh it."""
    methods = (vars(base).get(name) for base in kind.__mro__ for name in ("compute_loss", "training_step"))
    codes = [inspect.unwrap(method).__code__ for method in methods if inspect.isfunction(method)]
    return any("aux_loss" in (*code.co_names, *code.co_consts) for code in codes)


def _adds_router_loss(model: Any, inputs: dict[str, Any]) -> bool:
    config: Any = getattr(model, "config", None)
    configs = [config, config.get_text_config()] if hasattr(config, "get_text_config") else []
    return bool(inputs.get("output_router_logits") or any(getattr(c, "output_router_logits", False) for c in configs))


def _reweighing(trainer: Any, reweigh: Reweigh) -> ExitStack:
    return patches.around_loss(trainer, partial(_hooked, reweigh))


@contextmanager
def _hooked(reweigh: Reweigh, model: nn.Module) -> Iterator[None]:
    factor: Any = None

    def before(_: nn.Module, args: Any, inputs: dict[str, Any]) -> Any:
        nonlocal factor
        applies = model.training and inputs.get(_TOKENS) is not None and inputs.get("labels") is not None
        inputs, factor = (reweigh(inputs) if applies else None) or (inputs, None)
        return args, inputs

    def after(_: nn.Module, args: Any, outputs: Any) -> Any:
        if factor is None:
            return outputs
        if not isinstance(outputs, MutableMapping):
            return outputs[0] * factor, *outputs[1:]
        outputs["loss"] = outputs["loss"] * factor
        return outputs

    with model.register_forward_pre_hook(before, with_kwargs=True), model.register_forward_hook(after):
        yield
