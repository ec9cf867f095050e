"""Patches transformers as its modules are imported, so that `import flora_hf` itself loads nothing heavy."""

from types import ModuleType

from wrapt import register_post_import_hook

from flora_hf.trainer import compat


def register() -> None:
    register_post_import_hook(compat.add_optimizer_name, "transformers.training_args")
    register_post_import_hook(_patch_trainer, "transformers.trainer")


def _patch_trainer(module: ModuleType) -> None:
    compat.patch_trainer(module.Trainer)
