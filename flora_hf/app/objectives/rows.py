"""Objectives whose loss is a function of each row's log-probability, such as those on preferences."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from flora_hf.app.objectives.base import LogProbs, Objective
from flora_hf.packing.division import IGNORED
from flora_hf.packing.micro_batches import EXTRAS, OWN_LENGTHS, model_inputs, next_labels, sum_by_row


class Totals(NamedTuple):
    """What a loss is a mean over: all micro-batches of an optimizer step, or a whole split."""

    examples: int
    tokens: Tensor  # the learned ones in each example's first row, which of a pair is the chosen one


class RowObjective(Objective, ABC):
    """A subclass sets `rows_per_example` and defines `loss`. `dpo.py` is an example."""

    extras: ClassVar[tuple[str, ...]] = ("key",)
    is_models_loss = False
    to_forget_less = "a shorter run"

    @abstractmethod
    def loss(self, log_probs: LogProbs, totals: Totals) -> Tensor:
        """These examples' share of the mean loss: sum over them, and divide by one of the `totals`."""

    @classmethod
    def check(cls, args: Any, run: Any) -> None:
        ignored = {
            f"--replay_file; {cls.to_forget_less} keeps more of the model": run.replay_file,
            "--label_smoothing_factor": args.label_smoothing_factor,
            "--use_liger_kernel": args.use_liger_kernel,
        }
        refuse_any(ignored, run.task)

    @staticmethod
    def forward(model: Callable[..., Any], inputs: Mapping[str, Any]) -> Tensor:
        """Each position's log-probability of the next label, or 0. With lazy logits, this runs the chunked loss."""
        labels = next_labels(inputs["labels"])
        inputs = {name: value for name, value in inputs.items() if name != "labels"} | {"use_cache": False}
        logits = model(**inputs)["logits"]
        targets = labels.flatten().to(logits.device)
        return -cross_entropy(logits.float().flatten(0, 1), targets, reduction="none").view(labels.shape)

    def scores(self, log_probs: LogProbs) -> dict[str, float]:
        totals = Totals(len(log_probs.sums), log_probs.tokens[:, 0].sum())
        return {"loss": float(self.loss(log_probs._replace(sums=log_probs.sums.double()), totals))}

    def totals_of(self, batches: list[Any], accelerator: Any) -> Totals:
        """Of one optimizer step. DDP takes the mean over the processes."""
        first_rows = [batch["labels"][:: self.rows_per_example, 1:] for batch in batches]
        tokens = torch.stack([(labels != IGNORED).sum() for labels in first_rows]).sum()
        return Totals(sum(map(len, first_rows)), accelerator.reduce(tokens.float().to(accelerator.device), "mean"))

    def micro_batch_loss(self, model: Any, inputs: Mapping[str, Any], totals: Totals) -> Tensor:
        by_token, lengths = self.forward(model, model_inputs(inputs)), inputs.get(OWN_LENGTHS)
        is_learned = (next_labels(inputs["labels"]) != IGNORED).to(by_token.device)
        sums, tokens = (sum_by_row(own, lengths).view(-1, self.rows_per_example) for own in (by_token, is_learned))
        return self.loss(LogProbs(sums, tokens, inputs[EXTRAS]), totals)


def refuse_any(conflicts: Mapping[str, Any], task: str) -> None:
    """`conflicts` says for each option, in words, whether it is set."""
    if conflict := next((name for name, is_present in conflicts.items() if is_present), None):
        raise ValueError(f"The task {task} does not work with {conflict}. Drop that option.")
