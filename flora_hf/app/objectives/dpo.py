"""Direct preference optimization (Rafailov et al., 2023). Of a pair's two rows, the chosen one comes first.

It needs no second model, as one pass before training stores the reference's log-probabilities.
"""

import json
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from flora_hf.app.files.writing import write_json
from flora_hf.app.objectives.base import LogProbs, Results
from flora_hf.app.objectives.rows import RowObjective, Totals, refuse_any
from flora_hf.compat.accelerate import cannot_evaluate_before_training
from flora_hf.messages import logger

REFERENCE_FILE, FORMAT_VERSION = "reference_log_probs.json", 1


class Dpo(RowObjective):
    rows_per_example = 2
    score_names = "loss", "reward_accuracy", "reward_margin"
    to_forget_less = "a higher --beta"

    _reference: dict[int, list[float]]  # by a pair's key

    def loss(self, log_probs: LogProbs, totals: Totals) -> Tensor:
        loss, weight = -logsigmoid(self._margins(log_probs)).sum() / totals.examples, self.options.sft_weight
        return loss - weight * log_probs.sums[:, 0].sum() / totals.tokens if weight else loss

    def _margins(self, log_probs: LogProbs) -> Tensor:
        """How far each chosen reply's reward lies above the rejected one's."""
        reference = torch.tensor([self._reference[key] for key in log_probs.extras["key"].tolist()])
        chosen, rejected = (log_probs.sums - reference.to(log_probs.sums.device)).unbind(1)
        return self.options.beta * (chosen - rejected)

    def scores(self, log_probs: LogProbs) -> dict[str, float]:
        """A tie counts as half right, so an untrained model is right by chance."""
        margins = self._margins(log_probs._replace(sums=log_probs.sums.double()))
        rewards = {"reward_accuracy": float((margins.sign() + 1).mean() / 2), "reward_margin": float(margins.mean())}
        return super().scores(log_probs) | rewards

    @classmethod
    def check(cls, args: Any, run: Any) -> None:
        super().check(args, run)
        conflicts = {
            "--do_train false, since the model would be its own reference": not args.do_train,
            "random weights, which are no reference to stay close to": run.starts_at_random,
            "--neftune_noise_alpha": args.neftune_noise_alpha,
        }
        refuse_any(conflicts, run.task)
        if cannot_evaluate_before_training():
            raise ValueError("Under FSDP, the reference pass needs accelerate 1.16. Run: pip install -U accelerate")

    def adapt(self, model: nn.Module) -> None:
        """Turn dropout off, as the reference had none. The config keeps its values, so it is saved as it came."""
        for module in model.modules():
            if isinstance(module, nn.Dropout):
                module.p = 0.0
            for name, value in vars(module).items():
                if isinstance(value, float) and name.endswith(("dropout", "dropout_p", "layerdrop", "jitter_noise")):
                    vars(module)[name] = 0.0

    def prepare(self, at_start: Callable[[], list[LogProbs]]) -> None:
        logger.info("Computing the reference log-probabilities ...")
        self._reference = {}
        for sums, _, extras in at_start():
            if not sums.isfinite().all():
                raise ValueError("The model gives some replies no finite log-probability. Try --dtype float32.")
            self._reference.update(zip(extras["key"].tolist(), sums.tolist(), strict=True))

    def save(self, folder: Path) -> None:
        write_json(folder / REFERENCE_FILE, {"format_version": FORMAT_VERSION, "log_probs": self._reference}, None)

    def load(self, folder: Path, keys: Callable[[], Collection[int]]) -> None:
        """It cannot be computed again, since the model that a resumed run was given may be the checkpoint."""
        path = folder / REFERENCE_FILE
        try:
            stored = json.loads(path.read_bytes())
            version, self._reference = stored["format_version"], {int(k): v for k, v in stored["log_probs"].items()}
        except (OSError, ValueError, KeyError, TypeError):
            raise ValueError(
                f"{path} is missing or damaged, and the run cannot resume without its reference. Put it back, or start "
                "again with --overwrite_output_dir."
            ) from None
        if version > FORMAT_VERSION:
            raise ValueError(f"{path} was written by a later flora-hf (format {version}). Upgrade flora-hf.")
        if missing := {*keys()} - self._reference.keys():
            raise ValueError(f"{path} lacks {len(missing):,} of these pairs. Resume with the run's own --test_file.")

    @staticmethod
    def score_lines(results: Results) -> dict[str, str]:
        for prefix, split in (("test", "test"), ("eval", "validation")):
            if (share := results.get(f"{prefix}_reward_accuracy")) is not None:
                pairs, margin = f"{results[f'{split}_samples']:,} {split} pairs", results[f"{prefix}_reward_margin"]
                return {"Ranked rightly": f"{share:.0%} of {pairs}, with a mean margin of {margin:.3f}"}
        return {}

    @staticmethod
    def verdict(results: Results, rows: str) -> list[str]:
        if (share := results.get("eval_reward_accuracy")) is None:
            return []
        return [f"Training moved the model towards the chosen reply in {share:.0%} of the {rows} pairs."]
