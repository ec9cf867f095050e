"""Patches transformers as its modules are imported, so that `import flora_hf` itself loads nothing heavy."""

import functools
from types import ModuleType
from typing import Any

from wrapt import register_post_import_hook

from flora_hf.compat import transformers as compat


def register() -> None:
    register_post_import_hook(compat.add_optimizer_name, "transformers.training_args")
    register_post_import_hook(_patch_trainer, "transformers.trainer")


def _patch_trainer(module: ModuleType) -> None:
    """Teach the Trainer to build our optimizer, and to run `train` inside `session`. Both methods are public."""
    trainer_class = module.Trainer
    stock_lookup, stock_train = trainer_class.get_optimizer_cls_and_kwargs, trainer_class.train

    @functools.wraps(stock_lookup)
    def get_optimizer_cls_and_kwargs(args: Any, model: Any = None) -> tuple[Any, dict[str, Any]]:
        if args.optim != compat.NAME:
            return stock_lookup(args, model)
        from flora_hf.trainer.creation import optimizer_cls_and_kwargs

        return optimizer_cls_and_kwargs(args, model)

    @functools.wraps(stock_train)
    def train(self: Any, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        from flora_hf.trainer.session import session

        with session(self, resume_from_checkpoint) as checkpoint:
            return stock_train(self, checkpoint, *args, **kwargs)

    trainer_class.get_optimizer_cls_and_kwargs = staticmethod(get_optimizer_cls_and_kwargs)
    trainer_class.train = train
