"""DPO's loss. A row of each argument is a pair, with the chosen reply first."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import logsigmoid


class Objective(NamedTuple):
    beta: float
    sft_weight: float

    def margins(self, log_probs: Tensor, reference: Tensor) -> Tensor:
        """How far each chosen reply's reward lies above the rejected one's."""
        chosen, rejected = (log_probs - reference).unbind(1)
        return self.beta * (chosen - rejected)

    def loss(self, log_probs: Tensor, reference: Tensor, pairs: float, chosen_tokens: Tensor | float) -> Tensor:
        """These pairs' share of the mean loss over that many pairs, whose chosen replies have that many tokens."""
        loss = -logsigmoid(self.margins(log_probs, reference)).sum() / pairs
        return loss - self.sft_weight * log_probs[:, 0].sum() / chosen_tokens if self.sft_weight else loss

    def scores(self, log_probs: Tensor, reference: Tensor, tokens: Tensor) -> dict[str, float]:
        """Of a whole split. A tie counts as half right, so an untrained model is right by chance."""
        margins = self.margins(log_probs.double(), reference.double())
        loss = self.loss(log_probs.double(), reference.double(), len(margins), tokens[:, 0].sum())
        return {
            "loss": float(loss),
            "reward_accuracy": float((margins.sign() + 1).mean() / 2),
            "reward_margin": float(margins.mean()),
        }
