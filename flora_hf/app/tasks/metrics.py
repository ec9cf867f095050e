"""ROUGE and BLEU as `evaluate` metrics that need no network. Scores are on a scale of 100."""

from abc import abstractmethod
from typing import Any

import datasets
import evaluate
import numpy as np
from rouge_score.rouge_scorer import RougeScorer
from sacrebleu.metrics import BLEU


class TextMetric(evaluate.Metric):
    """A score of generated texts against their references. A subclass defines `by_row`."""

    def _info(self) -> evaluate.MetricInfo:
        features = datasets.Features({"predictions": datasets.Value("string"), "references": datasets.Value("string")})
        return evaluate.MetricInfo(description=self.__doc__, citation="", features=features)

    @abstractmethod
    def by_row(self, predictions: list[str], references: list[str]) -> dict[str, list[Any]]:
        """Return the statistics of each row, by score. `from_rows` turns them into the score."""

    def _compute(self, predictions: list[str], references: list[str]) -> dict[str, Any]:
        return {name: from_rows(name, rows) for name, rows in self.by_row(predictions, references).items()}


class Rouge(TextMetric):
    """The mean F-measure of ROUGE-1, ROUGE-2 and ROUGE-L, with stemming."""

    def by_row(self, predictions: list[str], references: list[str]) -> dict[str, list[Any]]:
        kinds = ["rouge1", "rouge2", "rougeL"]
        scores = list(map(RougeScorer(kinds, use_stemmer=True).score, references, predictions))
        return {kind: [100 * score[kind].fmeasure for score in scores] for kind in kinds}


class Bleu(TextMetric):
    """Corpus BLEU with SacreBLEU's defaults, and the signature that says so."""

    def by_row(self, predictions: list[str], references: list[str]) -> dict[str, list[Any]]:
        scores = map(BLEU(effective_order=True).sentence_score, predictions, ([text] for text in references))
        return {"bleu": [[score.sys_len, score.ref_len, *score.counts, *score.totals] for score in scores]}

    def _compute(self, predictions: list[str], references: list[str]) -> dict[str, Any]:
        bleu = BLEU()
        return {"bleu": bleu.corpus_score(predictions, [references]).score, "bleu_signature": str(bleu.get_signature())}


def from_rows(name: str, rows: Any) -> float:
    """Compute a score from the statistics of some rows. BLEU sums their counts, and other scores are means."""
    if name != "bleu":
        return float(np.mean(rows))
    length, reference_length, *counts = np.sum(rows, 0).tolist()
    return BLEU.compute_bleu(counts[:4], counts[4:], length, reference_length, smooth_method="exp").score
