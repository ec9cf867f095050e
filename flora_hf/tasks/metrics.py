"""ROUGE and BLEU as `evaluate` metrics that need no network. Scores are on a scale of 100."""

from statistics import fmean
from typing import Any

import datasets
import evaluate
from rouge_score.rouge_scorer import RougeScorer
from sacrebleu.metrics import BLEU


def _info(description: str) -> evaluate.MetricInfo:
    features = datasets.Features({"predictions": datasets.Value("string"), "references": datasets.Value("string")})
    return evaluate.MetricInfo(description=description, citation="", features=features)


class Rouge(evaluate.Metric):
    def _info(self) -> evaluate.MetricInfo:
        return _info("The mean F-measure of ROUGE-1, ROUGE-2 and ROUGE-L, with stemming.")

    def _compute(self, predictions: list[str], references: list[str]) -> dict[str, float]:
        kinds = ["rouge1", "rouge2", "rougeL"]
        scores = list(map(RougeScorer(kinds, use_stemmer=True).score, references, predictions))
        return {kind: 100 * fmean(score[kind].fmeasure for score in scores) for kind in kinds}


class Bleu(evaluate.Metric):
    def _info(self) -> evaluate.MetricInfo:
        return _info("Corpus BLEU with SacreBLEU's defaults, and the signature that says so.")

    def _compute(self, predictions: list[str], references: list[str]) -> dict[str, Any]:
        bleu = BLEU()
        return {"bleu": bleu.corpus_score(predictions, [references]).score, "bleu_signature": str(bleu.get_signature())}
