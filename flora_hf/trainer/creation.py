"""Building the optimizer from the Trainer's arguments."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import nn

from flora_hf.compat import transformers as compat
from flora_hf.config import FloraConfig
from flora_hf.optimizer import Flora
from flora_hf.trainer.lookup import requesting_flora, trainers


class FloraOfGroups(Flora):
    """`Flora` with the signature that the Trainer calls: parameter groups first."""

    def __init__(self, groups: Any, *, owner: nn.Module | list[nn.Module], **kwargs: Any) -> None:
        """`owner` is the model. If it lists several, the one that holds most of the weights is taken."""
        groups = [
            {**group, "params": _listed(group["params"])} if isinstance(group, dict) else group for group in groups
        ]
        if isinstance(owner, list):
            weights = {
                weight for group in groups for weight in (group["params"] if isinstance(group, dict) else [group])
            }
            owner = max(owner, key=lambda model: len(weights.intersection(model.parameters())))
        super().__init__(owner, params=groups, **kwargs)


def _listed(weights: Any) -> list[Any]:
    return [weights] if isinstance(weights, nn.Parameter) else list(weights)


def resolve_config(args: Any, given: FloraConfig | None = None) -> FloraConfig:
    """The options from `given` or from `optim_args`, completed by the Trainer's other arguments."""
    if args.optim != compat.OPTIM_NAME and not args.optim.startswith("adamw_torch"):
        raise ValueError(f"FLORA was asked for, but so was optim={str(args.optim.value)!r}. Drop one of them.")
    if given is not None and args.optim_args:
        raise ValueError(f"FLORA's options come both as a FloraConfig and as optim_args={args.optim_args!r}. Drop one.")
    config = given or FloraConfig.from_optim_args(args.optim_args)
    if args.optim_target_modules is not None:
        if config.target_modules is not None:
            raise ValueError("Both optim_target_modules and FLORA's target_modules are set. Drop one.")
        config = replace(config, target_modules=args.optim_target_modules)
    return replace(config, seed=args.seed) if config.seed is None else config


def optimizer_cls_and_kwargs(
    args: Any, model: nn.Module | None = None, given: FloraConfig | None = None
) -> tuple[type[Flora], dict[str, Any]]:
    owner = [trainer.model for trainer in trainers if trainer.args is args] if model is None else model
    if model is None and not owner:
        raise ValueError("FLORA needs the model: call `get_optimizer_cls_and_kwargs(args, model)`.")
    config = resolve_config(args, given)
    # The Trainer tells the run's length only to the scheduler, so `learning_rate.py` and `held.py` choose again there.
    length = {"total_steps": 1} if config.relative_lr or config.chooses_hold else {}
    rate = {} if config.relative_lr else {"lr": args.learning_rate}
    return FloraOfGroups, {"owner": owner, **length, **rate, "config": config}


def look_up_for(
    trainer: Any, given: FloraConfig | None, look_up: Callable[..., Any], args: Any, model: nn.Module | None = None
) -> tuple[type[Flora], dict[str, Any]]:
    """Return FLORA whatever `args.optim` says, with any parameter groups that the Trainer's own `look_up` adds."""
    with requesting_flora(trainer, given):
        kind, kwargs = look_up(args, model)
    if kind is not FloraOfGroups:
        return optimizer_cls_and_kwargs(args, model, given)
    return kind, kwargs if model is None else {**kwargs, "owner": model}  # the state names weights as the model does
