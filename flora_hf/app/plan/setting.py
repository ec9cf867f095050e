"""One way to train, with its prediction and the options that ask for it."""

import json
from dataclasses import dataclass
from typing import Any

from flora_hf.app.plan.batches import BatchSplit
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.offloading import Offloading
from flora_hf.app.plan.trace import Prediction
from flora_hf.app.plan.workload import Workload
from flora_hf.compat.transformers import checkpointing_option
from flora_hf.messages import shell_line

MICRO_BATCH, ACCUMULATION = "per_device_train_batch_size", "gradient_accumulation_steps"
MICRO_BATCH_TOKENS = "micro_batch_tokens"


@dataclass(frozen=True)
class Setting:
    method: Method
    workload: Workload
    prediction: Prediction
    offloading: Offloading | None = None

    @property
    def peak(self) -> int:
        return (self.offloading or self.prediction).peak

    @property
    def options(self) -> dict[str, Any]:
        """The options that ask for this setting."""
        workload, checkpointing = self.workload, checkpointing_option()
        return {
            **({"optim_args": str(self.method.options)} if self.method.options.named else {}),
            **options_of_split(workload.split),
            checkpointing: workload.checkpointing,
            **({f"{checkpointing}_kwargs": workload.checkpointing_kwargs} if workload.checkpointing_kwargs else {}),
        }


def options_of_split(split: BatchSplit) -> dict[str, Any]:
    tokens = {MICRO_BATCH_TOKENS: split.packing.tokens} if split.packing else {}
    return {MICRO_BATCH: split.batch_size, ACCUMULATION: split.accumulation, **tokens}


def command_line(options: dict[str, Any]) -> str:
    """The options as flags that a user can paste into a shell."""
    words = {name: value if isinstance(value, str) else json.dumps(value) for name, value in options.items()}
    return " ".join(shell_line([f"--{name}", word]) for name, word in words.items())
