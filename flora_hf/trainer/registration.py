"""Patches transformers as its modules are imported, so that `import flora_hf` itself loads nothing heavy."""

import functools
from types import ModuleType
from typing import Any

from wrapt import register_post_import_hook

from flora_hf.compat import transformers as compat
from flora_hf.trainer import lookup


def register() -> None:
    register_post_import_hook(compat.add_optimizer_name, "transformers.training_args")
    register_post_import_hook(_patch_trainer, "transformers.trainer")


def _patch_trainer(module: ModuleType) -> None:
    """Teach the Trainer to build our optimizer, and to run `train` inside `session`. These methods are public."""
    trainer_class = module.Trainer
    stock_lookup, stock_train = trainer_class.get_optimizer_cls_and_kwargs, trainer_class.train
    stock_init = trainer_class.__init__

    @functools.wraps(stock_lookup)
    def get_optimizer_cls_and_kwargs(args: Any, model: Any = None) -> tuple[Any, dict[str, Any]]:
        request = lookup.request_with(args)
        if args.optim != compat.NAME and request is None:
            return stock_lookup(args, model)
        from flora_hf.trainer.creation import optimizer_cls_and_kwargs

        return optimizer_cls_and_kwargs(args, model, request and request.config)

    @functools.wraps(stock_init)
    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        stock_init(self, *args, **kwargs)
        lookup.trainers.add(self)

    @functools.wraps(stock_train)
    def train(self: Any, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        from flora_hf.trainer.session import session

        if (args[0] if args else kwargs.get("trial")) is None:
            with session(self, resume_from_checkpoint) as checkpoint:
                return stock_train(self, checkpoint, *args, **kwargs)
        # A trial may choose the optimizer or its options.
        with compat.once_the_trial_is_set(self, session(self, resume_from_checkpoint)):
            return stock_train(self, resume_from_checkpoint, *args, **kwargs)

    trainer_class.get_optimizer_cls_and_kwargs = staticmethod(get_optimizer_cls_and_kwargs)
    trainer_class.__init__, trainer_class.train = __init__, train
