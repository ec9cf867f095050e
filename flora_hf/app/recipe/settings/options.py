"""The options of a run that do not depend on its task."""

import re
from dataclasses import dataclass
from typing import Any, Literal

from flora_hf.app.tasks.options import check_counts, option
from flora_hf.app.tasks.registry import TASKS, find_task
from flora_hf.messages import parse_size

OWN_SAMPLES = "self"  # as `replay_file`
UPLOADING = re.compile(r"push_to_hub|hub_\w+")  # the Trainer's options that the run follows itself
AUTO, USUAL_BATCH_SIZE = "auto", 16
MAY_BE_AUTO = ("base_learning_rate", "total_batch_size", "num_train_epochs")


def usual_values(task: str) -> dict[str, Any]:
    """What `auto` gives a large file. Its learning rate is for runs that take no relative steps."""
    kind = find_task(task)
    epochs = 1 if kind.predicts_tokens else 3
    return dict(zip(MAY_BE_AUTO, (kind.plain_learning_rate, USUAL_BATCH_SIZE, epochs), strict=True))


@dataclass
class RunOptions:
    task: str = option("summarization", ", ".join(TASKS))
    model_name_or_path: str | None = option(None, "hub name or folder of the model")
    model_type: str | None = option(None, "in its place: an architecture to train from scratch, such as llama")
    tokenizer_name: str | None = option(None, "hub name or folder of the tokenizer, if not the model's")
    dtype: Literal["auto", "fast", "float32", "bfloat16", "float16"] = option(
        "auto", "`auto` keeps the stored dtype, and `fast` changes it where the device is slow or unsafe in it"
    )
    as_causal_lm: bool = option(False, "load a multimodal checkpoint as AutoModelForCausalLM does, and train all of it")
    from_scratch: bool = option(False, "take the model's shape and tokenizer, but start from random weights")
    config_overrides: str | None = option(None, "changes to the model's config, such as n_layer=2,resid_pdrop=0")
    lora_rank: int | None = option(None, "train LoRA adapters of this rank instead of the weights (needs peft)")
    memory: str | None = option(None, "such as 16GiB, or auto for what the GPU has free; the planner makes the run fit")
    host_memory: str | None = option(None, "what offloaded weights may take on the host; by default, what is free")
    base_learning_rate: float | None = option(
        None, "in place of learning_rate: a small model's, lowered for wider ones; or auto"
    )
    total_batch_size: int | None = option(None, "rows in an update, over all micro-batches and processes; or auto")
    micro_batch_tokens: int | None = option(None, "pack rows, without padding, into micro-batches of this many tokens")
    share_starts: bool = option(True, "compute a start that packed rows have in common, such as a system prompt, once")
    save_minutes: float | None = option(None, "write a checkpoint about this often, in place of every save_steps")
    early_stopping_patience: int | None = option(None, "end after this many evaluations without a lower loss")
    keep_worse_weights: bool = option(
        False, "save the trained weights even if the validation loss ends above its start"
    )
    general_file: str | None = option(None, "general text to measure forgetting on, in place of the built-in passages")
    replay_file: str | None = option(
        None, f"general text or conversations to mix in; {OWN_SAMPLES} for the model's own"
    )
    replay_ratio: float = option(0.25, "replayed rows for each training row")

    predict_on_start: bool = option(False, "also score the model before training")
    trace_memory: bool = option(False, "report the peak of live tensors in the first two updates, which slows them")
    overwrite_output_dir: bool = option(False, "replace the run that is in output_dir")

    def __post_init__(self) -> None:
        check_counts(self)
        if self.save_minutes is not None and not self.save_minutes > 0:
            raise ValueError(f"save_minutes must be above 0, not {self.save_minutes}. --save_strategy no saves none.")
        if not 0 < self.replay_ratio <= 10:
            raise ValueError(f"replay_ratio must be above 0 and at most 10, not {self.replay_ratio}.")
        for name, size in {"memory": self.memory, "host_memory": self.host_memory}.items():
            try:
                if size is not None and (name, size) != ("memory", "auto"):
                    parse_size(size)
            except ValueError as error:
                raise ValueError(f"Bad --{name}: {error}") from None
        if not self.model_name_or_path and not self.model_type:
            raise ValueError("No model is named. Set model_name_or_path.")
        if self.model_name_or_path and self.model_type:
            raise ValueError(f"model_type={self.model_type} and model_name_or_path both name the model. Drop one.")

    @property
    def model(self) -> str:
        return str(self.model_name_or_path or self.model_type)

    @property
    def starts_at_random(self) -> bool:
        return self.from_scratch or bool(self.model_type)

    @property
    def merges_lora(self) -> bool:
        return bool(self.lora_rank and self.starts_at_random)
