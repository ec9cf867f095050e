"""The optimizer. It keeps the state and decides when to update. The maths is in `optim`."""

import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch
from accelerate.state import GradientState
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from flora_hf.compat import foreach
from flora_hf.config import FloraConfig
from flora_hf.layers.holding import hold_weights
from flora_hf.layers.sketched_model import SketchedModel, weakly
from flora_hf.optim import figures
from flora_hf.optim.holding import choose_hold_steps
from flora_hf.optim.record import RECORD
from flora_hf.optim.relative import choose_relative_lr
from flora_hf.optim.sketch import Sketch
from flora_hf.optim.state import make_record, read_state, transposed_stacks
from flora_hf.optim.update import GroupOptions, prepare
from flora_hf.optim.vectors import update_vectors
from flora_hf.placement import ddp, fsdp
from flora_hf.placement.held.checkpoint import load_checkpoint, save_checkpoint
from flora_hf.placement.offload.model import with_offloaded_weights
from flora_hf.placement.parameter_groups import groups_of, with_replaced_weights


class Flora(torch.optim.Optimizer):
    """FLORA (Hao, Cao and Mou, 2024) as a torch optimizer, for a training loop of your own.

    It keeps each matrix's gradient as a small random projection that is redrawn at every step, so all weights train
    at full rank without their gradients ever being stored. For that it hooks into `model`, from now until `detach()` is
    called or the optimizer is deleted. Clipping, `GradScaler` and `zero_grad` work as with any optimizer.

    Args:
        model: The model to train.
        lr: The learning rate, by default 1e-3. Leave it out if you give the option `relative_lr`.
        params: Parameters of `model`, or groups with their own `lr` and `weight_decay`. By default, all trainable ones.
        weight_decay: Decoupled weight decay, as in AdamW.
        total_steps: The number of optimizer steps in the run, which `relative_lr="auto"` and `weight_bits=8` need.
        config: FLORA's options as one object.
        **options: Or the options one by one, by their names in `FloraConfig`.

    Example:
        optimizer = Flora(model, lr=1e-4, rank=64)
        for batch in batches:
            model(**batch).loss.backward()
            optimizer.step()
            optimizer.zero_grad()
    """

    def __init__(
        self,
        model: nn.Module,
        lr: float | None = None,
        *,
        params: Iterable[Any] | None = None,
        weight_decay: float = 0.0,
        total_steps: int | None = None,
        config: FloraConfig | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise ValueError(f"Flora takes the model, not a {type(model).__name__}: Flora(model, lr, params=...).")
        if any(isinstance(module, nn.DataParallel) for module in model.modules()):
            raise ValueError("FLORA does not support DataParallel. Use DistributedDataParallel, or one device.")
        if config is not None and options:
            raise ValueError(f"Flora got both `config` and {', '.join(options)}. Put all options in one place.")
        self.config = config or FloraConfig.from_options(options)
        lr = _learning_rate(model, lr, self.config, total_steps)
        for name, value in (("lr", lr), ("weight_decay", weight_decay)):
            if not value >= 0:
                raise ValueError(f"FLORA's {name} must be at least 0, not {value!r}.")
        hold = _hold_steps(self.config, total_steps)
        if params is None:
            params = [weight for weight in model.parameters() if weight.requires_grad]
        super().__init__(_as_trained(model, params, self.config), {"lr": lr, "weight_decay": weight_decay})
        self._early_norms: dict[Sketch, Tensor] = {}
        self._accumulating = False
        self._sketched = SketchedModel(model, self.config, weakly(self._update_early), hold)
        weakref.finalize(self, self._sketched.detach).atexit = False
        self.attach()
        self._sketched.join(ddp.find_wrapper(model))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in (*(field.name for field in fields(FloraConfig)), "betas", "eps"):
            if name in param_group:
                raise ValueError(f"A parameter group sets {name!r}, but FLORA's groups only set lr and weight_decay.")
        super().add_param_group(param_group)
        if hasattr(self, "_sketched"):
            self._current_sketches()

    def attach(self) -> None:
        """Route the model's gradients to this optimizer again, after `detach()`."""
        self._current_sketches()
        self._sketched.attach()

    def detach(self) -> None:
        """Make the model a plain model again, and drop the sketches of an unfinished step."""
        self._sketched.detach()

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        """With `layerwise=True`, keep the backward passes inside from updating weights.

        A loop that uses `accelerator.accumulate` does not need it.

        Example:
            with optimizer.no_sync():
                model(**first_micro_batch).loss.backward()
            model(**last_micro_batch).loss.backward()
            optimizer.step()
        """
        before, self._accumulating = self._accumulating, True
        try:
            yield
        finally:
            self._accumulating = before

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the weights and clear the sketches. A step with a NaN or an infinity is skipped and counted."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._refuse_late_clipping()
        finite = _all_finite([sketch.stored for sketch in self._current_sketches() if sketch.stored is not None])
        if finite:
            for group in self.param_groups:
                self._update_group(group)
        self._sketched.end_step(skipped=not finite)
        return loss

    def state_dict(self) -> dict[str, Any]:
        record = make_record(self.config, self._sketched.rule, self._sketched.progress, self._current_sketches())
        state_dict = super().state_dict()
        state_dict["param_groups"][0][RECORD] = record
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._current_sketches()
        self._sketched.transpose_stacks(transposed_stacks(state_dict))
        sketches = self._current_sketches()
        progress, rule, states = read_state(state_dict, self.config, sketches, self._sketched.progress.hold)
        groups = [{key: value for key, value in group.items() if key != RECORD} for group in state_dict["param_groups"]]
        # The state goes around torch's loader, which would cast it to the weights' dtype.
        super().load_state_dict({"state": {}, "param_groups": groups})
        for sketch, state in zip(sketches, states, strict=True):
            for name, value in state.items():
                self.state[sketch.weight][name] = sketch.place(name, value) if isinstance(value, Tensor) else value
        self._sketched.progress, self._sketched.rule = progress, rule
        self._sketched.start_step()

    def save_weights(self, folder: str | Path) -> None:
        """Write the model's weights as they are stored. With `weight_bits=8`, its `state_dict()` could not keep that.

        Args:
            folder: It is made if need be.

        Example:
            optimizer.save_weights("checkpoint")
            torch.save(optimizer.state_dict(), "checkpoint/optimizer.pt")
        """
        save_checkpoint(self._sketched.model, Path(folder))

    def load_weights(self, folder: str | Path) -> None:
        """Read what `save_weights` wrote into the model.

        Args:
            folder: The one that it was given.

        Example:
            optimizer.load_weights("checkpoint")
            optimizer.load_state_dict(torch.load("checkpoint/optimizer.pt"))
        """
        load_checkpoint(self._sketched.model, Path(folder))

    def figures(self) -> dict[str, float]:
        """Return figures for a log: `state_mib` (state and sketches, over all shards), `skipped_updates`, `redraws`.

        Example:
            print(optimizer.figures()["state_mib"])
        """
        return figures.figures(self._current_sketches(), self.state.values(), self._sketched.progress, self.config)

    def _current_sketches(self) -> list[Sketch]:
        for resized in self._sketched.follow([weight for group in self.param_groups for weight in group["params"]]):
            self.state.pop(resized, None)
        return list(self._sketched.sketches.values())

    def _update_group(self, group: dict[str, Any]) -> None:
        sketches = (self._sketched.sketches[weight] for weight in group["params"] if weight.numel())
        ready = [sketch for sketch in sketches if sketch.stored is not None and not sketch.is_spent]
        self._update_matrices([sketch for sketch in ready if sketch.weight.ndim >= 2], group)
        vectors = [sketch for sketch in ready if sketch.weight.ndim < 2]
        update_vectors(vectors, self.state, GroupOptions.of(group), self.config, self._sketched.draws)

    def _update_matrices(self, sketches: list[Sketch], group: dict[str, Any], valid: Tensor | float = 1.0) -> None:
        sketched = self._sketched
        for move in prepare(
            sketches, self.state, GroupOptions.of(group), self.config, sketched.rule, sketched.draws, valid
        ):
            move.apply()

    @torch.no_grad()
    def _update_early(self, sketch: Sketch) -> None:
        """With `layerwise`, update a matrix as soon as the backward pass has completed its gradient."""
        weight = sketch.weight
        if not self.config.layerwise or weight.ndim < 2 or weight.grad is None or not weight.numel():
            return
        if self._accumulating or not GradientState().sync_gradients:
            return
        values = sketch.open() if sketch.is_spent or sketch.stored is None else sketch.stored
        norm = torch.linalg.vector_norm(values)
        finite = norm.isfinite()
        values.masked_fill_(~finite, 0)
        group = next(group for group in self.param_groups if any(member is weight for member in group["params"]))
        self._update_matrices([sketch], group, valid=finite.to(norm.dtype))
        self._early_norms[sketch] = norm
        sketch.spend(norm.clone())

    def _refuse_late_clipping(self) -> None:
        norms, self._early_norms = self._early_norms, {}
        shrunk = [
            norm > now for sketch, norm in norms.items() if sketch.is_spent and (now := sketch.stored) is not None
        ]
        if shrunk and _stack(shrunk).any():
            raise RuntimeError(
                "Gradients were clipped or unscaled, but with layerwise=true the weights were already updated from "
                "them. Remove the clipping and the GradScaler, or set layerwise=false."
            )


def sketched_model_of(optimizer: Flora) -> SketchedModel:
    """For the rest of this package. It is a function so that `Flora` has no more public attributes than users need."""
    return optimizer._sketched


def _learning_rate(model: nn.Module, lr: float | None, config: FloraConfig, total_steps: int | None) -> float:
    if config.relative_lr is None:
        return 1e-3 if lr is None else lr
    if lr not in (None, config.relative_lr):
        raise ValueError(f"Flora got both lr={lr} and relative_lr={config.relative_lr}. Drop one.")
    if any(hasattr(module, "peft_config") for module in model.modules()):
        raise ValueError("Adapters start at zero, so relative_lr would hardly move them. Give a plain learning rate.")
    if config.relative_lr != "auto":
        return config.relative_lr
    if total_steps is None:
        raise ValueError("relative_lr='auto' depends on the length of the run. Pass Flora its `total_steps`.")
    inner = ddp.find_wrapper(model)
    return choose_relative_lr(getattr(inner.module if inner else model, "config", None), total_steps)


def _hold_steps(config: FloraConfig, total_steps: int | None) -> int:
    if not config.chooses_hold:
        return int(config.hold_steps or 1)
    if total_steps is None:
        raise ValueError(
            f"With {config.holding_option}, how long a projection is held depends on the length of the run. "
            "Pass Flora its `total_steps`, or a number for `hold_steps`."
        )
    return choose_hold_steps(total_steps)


def _as_trained(model: nn.Module, params: Iterable[Any], config: FloraConfig) -> Iterable[Any]:
    """`params`, with the tensors that take the place of held and offloaded weights."""
    if config.holds and not isinstance(params, Tensor):
        groups = groups_of(params)
        wrapper, weights = ddp.find_wrapper(model), [weight for group in groups for weight in group["params"]]
        params = with_replaced_weights(
            model, groups, hold_weights(wrapper.module if wrapper else model, config, weights)
        )
    return with_offloaded_weights(model, params)


def _all_finite(sums: list[Tensor]) -> bool:
    """Whether all sketches are finite, in every process. This is an update's only wait for the device.

    It tests their norms, which also overflow where Adafactor's squares would.
    """
    local = [tensor.to_local() if isinstance(tensor, DTensor) else tensor for tensor in sums]
    if not local:
        return True
    finite = _stack(foreach.norm(local)).isfinite().all().int()
    finite = finite.to(fsdp.group_device(sums, finite.device))
    for group in fsdp.process_groups(sums):
        torch.distributed.all_reduce(finite, torch.distributed.ReduceOp.MIN, group)
    return bool(finite)


def _stack(scalars: Any) -> Tensor:
    return torch.stack([scalar.to(scalars[0].device) for scalar in scalars])
