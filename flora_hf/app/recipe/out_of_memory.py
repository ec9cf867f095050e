"""What to do when a run is out of memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from flora_hf.app.recipe.output import RunFolder
from flora_hf.app.recipe.settings import Recipe
from flora_hf.compat import transformers as compat
from flora_hf.config import FloraConfig
from flora_hf.messages import format_bytes

_SIGNS = ("out of memory", "can't allocate memory", "not enough memory", "cublas_status_alloc_failed")
_LENGTHS = ("max_length", "block_size", "max_source_length")


@contextmanager
def advising_on_memory(recipe: Recipe, args: Any, folder: RunFolder) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        said = str(error).strip()
        if not isinstance(error, torch.OutOfMemoryError | MemoryError) and not any(map(said.lower().count, _SIGNS)):
            raise
        resumes = bool(folder.checkpoints())
        steps = "; ".join(_remedies(recipe, args, resumes))
        again = (
            " To go on from the last checkpoint, add --resume_from_checkpoint true and drop --overwrite_output_dir."
            * resumes
        )
        cause = f" ({'. '.join(said.split('. ')[:2])[:200]})" if said else ""
        raise ValueError(f"Out of memory{cause}. Try, in this order: {steps}.{again}") from error


def _remedies(recipe: Recipe, args: Any, resumes: bool) -> Iterator[str]:
    """What the user can try. Those that do not change what is learned come first."""
    micro, accumulation = args.per_device_train_batch_size, args.gradient_accumulation_steps
    if args.do_train and micro > 1:
        yield f"--per_device_train_batch_size 1 --gradient_accumulation_steps {micro * accumulation}"
    if args.per_device_eval_batch_size > 1:
        yield "--per_device_eval_batch_size 1"
    if args.do_train and compat.checkpointing_kwargs(args) is None:
        yield f"--{compat.checkpointing_option()} true"
    if args.do_train and args.optim == compat.OPTIM_NAME and not resumes:  # a checkpoint's rank is fixed
        flora = FloraConfig.from_optim_args(args.optim_args)
        if flora.rank == "full" or flora.rank > 32 or not flora.embeddings:
            yield "rank=32,embeddings=true in --optim_args"
    if args.device.type != "cpu":
        less = format_bytes(0.8 * torch.accelerator.max_memory_reserved()).replace(" ", "").replace(",", "")
        yield f"--memory {less} or less, which plans for that much and offloads what does not fit"
    new_run = ", in a new run" * resumes
    if length := next((name for name in _LENGTHS if hasattr(recipe.task, name)), None):
        yield f"a lower --{length}, which cuts long rows{new_run}"
    yield f"a smaller model{new_run}"
