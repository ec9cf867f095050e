"""The slow imports of a training run. `launch.forked` makes them once, for all the processes that it starts."""

import functools
import gc
import importlib
import pkgutil

import accelerate.commands.launch  # noqa: F401
import torch.distributed.fsdp
import torch.distributed.run
from transformers.conversion_mapping import get_checkpoint_conversion_mapping

import flora_hf.app
from tests import tiny

# To resume on several CPU processes, transformers 5.17 loads any optimizer's state to "cpu:0", which torch 2.9 refuses.
torch.serialization.register_package(11, lambda _: None, lambda storage, place: storage if place == "cpu:0" else None)
for module in pkgutil.walk_packages(flora_hf.app.__path__, "flora_hf.app."):
    if not module.name.endswith(".plots"):
        importlib.import_module(module.name)
for name in ("gpt2", "llama", "t5"):
    tiny.build(name)
get_checkpoint_conversion_mapping("gpt2")  # its first call compiles a thousand regular expressions
gc.freeze()
# Under DDP, each optimizer also searches the frozen objects for wrappers, which takes seconds. Imports hold none, so we
# hide that they are frozen. `placement/wrappers.py` undoes this, to test that search.
gc.get_freeze_count = functools.wraps(gc.get_freeze_count)(lambda: 0)
