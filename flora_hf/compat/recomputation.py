"""Which pass of an activation checkpoint is running."""

from enum import Enum, auto

import torch
from torch.utils import _python_dispatch, checkpoint

_SELECTIVE = (checkpoint._CachingTorchDispatchMode, checkpoint._CachedTorchDispatchMode)


class Pass(Enum):
    PLAIN = auto()  # autograd keeps what is saved
    FIRST = auto()  # of a checkpoint: what is saved is dropped
    SECOND = auto()  # of a checkpoint: it stops at the last tensor that the first saved
    SELECTIVE = auto()  # of a selective checkpoint, which matches the operations of its two passes by their order
    OTHER = auto()  # someone's hooks decide what becomes of saved tensors


def current_pass() -> Pass:
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(False)
    if hooks is None:
        return Pass.PLAIN
    if any(isinstance(mode, _SELECTIVE) for mode in _python_dispatch._get_current_dispatch_mode_stack()):
        return Pass.SELECTIVE
    owner = getattr(hooks[1], "__qualname__", "").partition(".")[0]
    return {"_checkpoint_hook": Pass.FIRST, "_recomputation_hook": Pass.SECOND}.get(owner, Pass.OTHER)


def in_checkpoint() -> bool:
    """The same in both of its passes."""
    return current_pass() in (Pass.FIRST, Pass.SECOND)


def in_backward() -> bool:
    return torch._C._current_graph_task_id() != -1
