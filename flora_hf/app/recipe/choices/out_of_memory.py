"""What to do when a run is out of memory."""

from collections.abc import Iterator
from typing import Any

import torch
from accelerate import PartialState
from transformers import TrainerCallback

from flora_hf.app.recipe.choices.run_plan import RunPlan
from flora_hf.app.recipe.folder.run_folder import RunFolder
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.compat import transformers as compat
from flora_hf.config import FloraConfig
from flora_hf.messages import format_bytes

_LENGTHS = ("max_length", "block_size", "max_source_length")


def describe(error: BaseException) -> str:
    said = str(error).strip()
    return f"Out of memory ({'. '.join(said.split('. ')[:2])[:200]})" if said else "Out of memory"


def advice(recipe: Recipe, failed: RunPlan, folder: RunFolder) -> str:
    """What the user can do where the run cannot help itself."""
    resumes = bool(folder.checkpoints())
    args = recipe.args_with(failed.chosen, failed.training)
    steps = "; ".join(_remedies(recipe, args, resumes))
    again = " To go on from the last checkpoint, add --resume_from_checkpoint true and drop --overwrite_output_dir."
    return f"Try, in this order: {steps}.{again * resumes}"


class CompleteUpdate(TrainerCallback):
    """Knows whether the weights are those of a complete update that no checkpoint holds yet."""

    is_unsaved = False

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.is_unsaved = False

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.is_unsaved = True

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.is_unsaved = False

    on_train_end = on_save  # by then the Trainer may have loaded its best checkpoint


def _remedies(recipe: Recipe, args: Any, resumes: bool) -> Iterator[str]:
    """What the user can try. Those that do not change what is learned come first."""
    micro, accumulation = args.per_device_train_batch_size, args.gradient_accumulation_steps
    if (args.micro_batch_tokens or 0) > 1:
        yield "--micro_batch_tokens 1, with which each row goes alone"
    if args.do_train and micro > 1 and not args.micro_batch_tokens:
        yield f"--per_device_train_batch_size 1 --gradient_accumulation_steps {micro * accumulation}"
    if args.per_device_eval_batch_size > 1 and not args.micro_batch_tokens:
        yield "--per_device_eval_batch_size 1"
    if args.do_train and compat.checkpointing_kwargs(args) is None:
        yield f"--{compat.checkpointing_option()} true"
    if args.do_train and args.optim == compat.OPTIM_NAME and not resumes:  # a checkpoint's rank is fixed
        flora = FloraConfig.from_optim_args(args.optim_args)
        if flora.rank == "full" or flora.rank > 32 or not flora.embeddings:
            yield "rank=32,embeddings=true in --optim_args"
    if PartialState().device.type in ("cuda", "xpu"):
        less = format_bytes(0.8 * torch.accelerator.max_memory_reserved()).replace(" ", "").replace(",", "")
        yield f"--memory {less} or less, which plans for that much and offloads what does not fit"
    new_run = ", in a new run" * resumes
    if length := next((name for name in _LENGTHS if hasattr(recipe.task, name)), None):
        yield f"a lower --{length}, which cuts long rows{new_run}"
    yield f"a smaller model{new_run}"
