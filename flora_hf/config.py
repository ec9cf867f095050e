"""FLORA's options."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Literal, Self

from flora_hf.messages import suggest

Rank = int | Literal["full"]

DEFAULT_KAPPA = 1000
# Each rule, or the name of its module, which is imported on first use. `register_update_rule` adds one.
UPDATE_RULES: dict[str, Any] = {
    "orthogonal": "flora_hf.optim.orthogonal",
    "adafactor": "flora_hf.optim.adafactor",
}
_WORDS = {"true": True, "false": False, "none": None, "null": None}
_TRAINER_OWNED = {
    "lr": "learning_rate",
    "learning_rate": "learning_rate",
    "weight_decay": "weight_decay",
    "max_grad_norm": "max_grad_norm",
}


@dataclass(frozen=True, kw_only=True)
class FloraConfig:
    """FLORA's options. They are also what `optim_args` takes, as in `optim_args="rank=64,embeddings=true"`.

    FLORA keeps each matrix's gradient as a *sketch*: its product with a random *projection* of low *rank*. A bad value
    or combination raises a `ValueError` that names the option.

    Args:
        rank: The rank of the sketches. `"full"` keeps dense gradients, which makes the optimizer Adafactor.
        projection: `"fold"`, which is fast, or the paper's `"gaussian"`.
        update: The update rule of compressed matrices: `"orthogonal"`, or the paper's `"adafactor"`. A new run
            defaults to `"orthogonal"`, unless `factored=False`. A resumed run keeps the rule of its checkpoint.
        embeddings: Compress the embeddings and the output head too.
        target_modules: Names or patterns of the modules to compress. By default, all but the embeddings and the head.
        beta1: The decay of the momentum. `None` keeps no momentum.
        momentum_rank: The rank of the momentum, or `"full"`. By default it is `rank`.
        kappa: The number of optimizer steps between redraws of the momentum's projection.
        transfer: How the momentum moves to a new projection: `"stable"`, or `"paper"` for the paper's formula.
        factored: Keep Adafactor's second moment as row and column means. `False` keeps it for every entry.
        scale_parameter: Scale each weight's learning rate by the weight's root mean square.
        relative_lr: A learning rate as a share of the weights' own size, which takes the place of the usual one.
            `"auto"` chooses it from the model's depth and the run's length.
        weight_bits: `8` stores the compressed matrices in 8 bits. `16` leaves them in the dtype that they have.
        hold_steps: The number of optimizer steps for which a projection is held. A weight in 8 bits, or an offloaded
            one, is rounded once for all of them. `"auto"`, the default with 8 bits, chooses it from the run's length.
        layerwise: Update each matrix during the backward pass, as soon as its gradient is complete.
        chunked_loss: Compute the loss a few tokens at a time, without the full logits. By default this is on in a
            Trainer that does not read the logits.
        lean: Let norms, MLPs, attention and activations keep less for the backward pass. `False` leaves them alone.
        tiles: Let lean MLPs and norms work on a part of a long sequence at a time. `False` is faster, if memory allows.
        seed: The seed of the projections. By default it is the Trainer's, and 0 without a Trainer.

    Example:
        config = FloraConfig(rank=32, embeddings=True)
        FloraTrainer(model, args, train_dataset=dataset, flora=config).train()
    """

    rank: Rank = 256
    projection: Literal["fold", "gaussian"] = "fold"
    update: str | None = None
    embeddings: bool = False
    target_modules: str | Sequence[str] | None = None
    beta1: float | None = None
    momentum_rank: Rank | None = None
    kappa: int = DEFAULT_KAPPA
    transfer: Literal["stable", "paper"] = "stable"
    factored: bool = True
    scale_parameter: bool = False
    relative_lr: float | Literal["auto"] | None = None
    weight_bits: Literal[8, 16] = 16
    hold_steps: int | Literal["auto"] | None = None
    layerwise: bool = False
    chunked_loss: bool | None = None
    lean: bool = True
    tiles: bool = True
    seed: int | None = None

    def __post_init__(self) -> None:
        self._require("rank", _is_rank(self.rank), "a positive integer or 'full'")
        self._require("projection", self.projection in ("fold", "gaussian"), "'fold' or 'gaussian'")
        self._require("update", self.update in (None, *UPDATE_RULES), " or ".join(map(repr, UPDATE_RULES)))
        self._require("transfer", self.transfer in ("stable", "paper"), "'stable' or 'paper'")
        for name in ("embeddings", "factored", "scale_parameter", "layerwise", "lean", "tiles"):
            self._require(name, isinstance(getattr(self, name), bool), "true or false")
        self._require("chunked_loss", isinstance(self.chunked_loss, bool | None), "true or false")
        self._require("seed", self.seed is None or _is_integer(self.seed), "an integer")
        self._require("beta1", self.beta1 is None or _is_decay(self.beta1), "a number in [0, 1)")
        if self.momentum_rank is not None:
            self._require("momentum_rank", _is_rank(self.momentum_rank), "a positive integer or 'full'")
        self._require("kappa", _is_integer(self.kappa) and self.kappa >= 1, "an integer of at least 1")
        self._check_relative_lr()
        self._check_holding()
        self._check_targets()
        self._check_momentum([field.name for field in fields(self) if getattr(self, field.name) != field.default])
        for field in fields(self):  # NumPy's numbers, as a sweep gives them, would not load under `weights_only`
            value = getattr(self, field.name)
            if isinstance(value, Real) and not isinstance(value, bool):
                object.__setattr__(self, field.name, int(value) if isinstance(value, Integral) else float(value))

    @property
    def rule(self) -> str:
        """The update rule that a new run uses. Only Adafactor can keep an unfactored second moment."""
        return self.update or ("orthogonal" if self.factored else "adafactor")

    @property
    def holds(self) -> bool:
        """Whether steps wait in a pending change before they are rounded into the weights."""
        return self.weight_bits == 8 or self.hold_steps not in (None, 1)

    @property
    def chooses_hold(self) -> bool:
        """Whether the run's length decides for how many steps a projection is held."""
        return self.holds and self.hold_steps in (None, "auto")

    @property
    def holding_option(self) -> str:
        """The option that makes `holds` true, as a user writes it."""
        return "weight_bits=8" if self.weight_bits == 8 else f"hold_steps={self.hold_steps}"

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        """Build a config from a mapping. Unlike the constructor, it suggests the right name for a misspelled one.

        Args:
            options: Values by the names of the options.

        Example:
            FloraConfig.from_options({"rank": 64, "embeddings": True})
        """
        known = [field.name for field in fields(cls)]
        for name in options:
            if name in _TRAINER_OWNED:
                raise ValueError(f"{name!r} is not a FLORA option. Set `{_TRAINER_OWNED[name]}` in TrainingArguments.")
            if name not in known:
                raise ValueError(f"Unknown FLORA option {name!r}. {suggest(name, known)}")
        config = cls(**options)
        config._check_momentum([name for name, value in options.items() if value is not None])
        return config

    @classmethod
    def from_optim_args(cls, text: str | None) -> Self:
        """Build a config from text in the form of the Trainer's `optim_args`.

        Args:
            text: Pairs of `name=value`, separated by commas. `None` gives the defaults.

        Example:
            FloraConfig.from_optim_args("rank=64,embeddings=true")
        """
        return cls.from_options(dict(OptimArgs.parse(text).named))

    def _require(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            raise ValueError(f"FLORA option {name!r} must be {expected}, not {getattr(self, name)!r}.")

    def _check_relative_lr(self) -> None:
        rate = self.relative_lr
        self._require("relative_lr", rate in (None, "auto") or (_is_decay(rate) and rate != 0), "'auto' or in (0, 1)")
        if rate and self.scale_parameter:
            raise ValueError(f"FLORA's relative_lr={rate} and scale_parameter=true both scale the steps. Drop one.")

    def _check_holding(self) -> None:
        self._require("weight_bits", _is_integer(self.weight_bits) and self.weight_bits in (8, 16), "8 or 16")
        is_count = _is_integer(self.hold_steps) and self.hold_steps >= 1  # type: ignore[operator]
        self._require("hold_steps", is_count or self.hold_steps in (None, "auto"), "a positive integer or 'auto'")
        if self.holds and (conflict := self.conflict_with_holding()):
            raise ValueError(
                f"FLORA's {self.holding_option} adds steps up under one folded projection, so it does not work with "
                f"{conflict}. Drop one of the two."
            )

    def conflict_with_holding(self) -> str | None:
        """An option under which the steps of a hold would not fit into one matrix of a sketch's size."""
        conflicts = {
            "rank": self.rank == "full",
            "projection": self.projection != "fold",
            "beta1": self.beta1 is not None,
            "factored": not self.factored,
            "update": self.update not in (None, "orthogonal", "adafactor"),
        }
        return next((f"{name}={getattr(self, name)}".lower() for name, holds in conflicts.items() if holds), None)

    def _check_targets(self) -> None:
        if self.target_modules is None:
            return
        targets = [self.target_modules] if isinstance(self.target_modules, str) else self.target_modules
        valid = isinstance(targets, list | tuple) and bool(targets) and all(isinstance(t, str) and t for t in targets)
        self._require("target_modules", valid, "a name, a pattern or a list of them")
        for target in targets:
            try:
                re.compile(target)
            except re.error as error:
                raise ValueError(f"FLORA option 'target_modules' has the bad pattern {target!r}: {error}.") from None
        if not isinstance(self.target_modules, str):
            object.__setattr__(self, "target_modules", tuple(targets))

    def _check_momentum(self, given: Sequence[str]) -> None:
        for name in ("momentum_rank", "kappa", "transfer"):
            if self.beta1 is None and name in given:
                raise ValueError(
                    f"FLORA option {name}={getattr(self, name)!r} has no effect without momentum. "
                    f"Add beta1=0.9, or drop {name!r}."
                )


@dataclass(frozen=True)
class OptimArgs:
    """The Trainer's `optim_args`, parsed. Unlike its `config`, it knows which options the user named."""

    named: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def parse(cls, text: str | None) -> Self:
        options: dict[str, Any] = {}
        for item in (text or "").split(","):
            if not item.strip():
                continue
            name, equals, value = (part.strip() for part in item.partition("="))
            if not equals:
                raise ValueError(
                    f"{name!r} in optim_args={text!r} is not of the form name=value. "
                    "Commas separate options, so join several target_modules with '|'."
                )
            if name in options:
                raise ValueError(f"FLORA option {name!r} is given twice in optim_args={text!r}. Keep one.")
            options[name] = value if name == "target_modules" else _parse_value(value)
        return cls(tuple(options.items()))

    @cached_property
    def config(self) -> FloraConfig:
        return FloraConfig.from_options(dict(self.named))

    def with_defaults(self, **defaults: Any) -> "OptimArgs":
        """Add those of `defaults` that are not named yet."""
        options, order = defaults | dict(self.named), vars(self.config)
        return OptimArgs(tuple((name, options[name]) for name in order if name in options))

    def without(self, name: str) -> "OptimArgs":
        return OptimArgs(tuple(option for option in self.named if option[0] != name))

    def decided(self) -> "OptimArgs":
        """Those that do not leave their value to the run."""
        return OptimArgs(tuple(option for option in self.named if option != ("relative_lr", "auto")))

    def __contains__(self, name: str) -> bool:
        return name in dict(self.named)

    def __str__(self) -> str:
        return ",".join(f"{key}={text if isinstance(text, str) else str(text).lower()}" for key, text in self.named)


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_rank(value: Any) -> bool:
    return value == "full" or (_is_integer(value) and value >= 1)


def _is_decay(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < 1


def _parse_value(text: str) -> Any:
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return _WORDS.get(text.lower(), text.lower())
