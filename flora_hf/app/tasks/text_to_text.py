"""The base class of tasks that generate a target text from a source text."""

from dataclasses import dataclass
from typing import Any

from flora_hf.app.tasks.batches import IGNORED
from flora_hf.app.tasks.generation import generate
from flora_hf.app.tasks.metrics import TextMetric
from flora_hf.app.tasks.options import FileOptions, option
from flora_hf.app.tasks.task import Scored, Split
from flora_hf.app.tasks.text_task import ColumnTask


@dataclass
class TextToTextOptions(FileOptions):
    source_prefix: str = option("", "text before each source")
    source_suffix: str = option("", "text after each source; a decoder-only model continues from it")
    max_source_length: int = option(512, "tokens of the source, with prefix and suffix")
    max_target_length: int = option(128, "tokens of the target, and of a generated one")
    num_beams: int = option(1, "1 decodes greedily")


class TextToText(ColumnTask):
    """A task from a source text to a target text. A subclass sets `Options` and `metric`, and defines `columns_of`.

    The prompt is the source between its prefix and suffix. An encoder-decoder reads the prompt and writes the target,
    and a decoder-only model continues the prompt with the target.
    """

    metric: type[TextMetric]

    def __init__(self, options: TextToTextOptions, tokenizer: Any, model_config: Any) -> None:
        super().__init__(options, tokenizer, model_config)
        self._check_has_end()
        self.prefix, self.suffix = options.source_prefix, options.source_suffix
        self.num_beams = options.num_beams
        self.max_source, self.max_target = options.max_source_length, options.max_target_length
        self.max_length = self.max_source + (0 if self.is_encoder_decoder else self.max_target)
        self.max_label_length = self.max_target if self.is_encoder_decoder else 0
        if not self.is_encoder_decoder and not self.suffix:
            self.suffix = "\n"
        # Truncation shortens the source, and keeps the suffix and the closing tokens.
        closing = self._encode(["a"], special=True)[0][-1] in tokenizer.all_special_ids
        self._tail = len(self._encode([self.suffix])[0]) + closing
        overhead = len(self._encode([self.prefix.rstrip() + self.suffix], special=True)[0])
        if self.max_source <= overhead:
            raise ValueError(f"max_source_length={self.max_source} only fits prefix and suffix. Use over {overhead}.")
        if self.max_target <= (special := max(1, len(self._encode([""], self.is_encoder_decoder, target=True)[0]))):
            raise ValueError(f"max_target_length={self.max_target} leaves no token for text. Use over {special}.")
        if self.is_encoder_decoder:
            self._check_fits(max(self.max_source, self.max_target), "max_source_length or max_target_length")
        else:
            self._check_fits(self.max_source + self.max_target, "max_source_length + max_target_length")

    def test(self, trainer: Any, split: Split) -> Scored:
        model, batch_size = trainer.model, trainer.args.per_device_eval_batch_size
        predictions = generate(model, self, split.rows, batch_size, self.num_beams, trainer.accelerator)
        metric, references = self.metric(keep_in_memory=True), list(split.references)
        scores = metric.compute(predictions=predictions, references=references)
        return Scored(scores, predictions, metric.by_row(predictions, references))

    def tokenize(self, *texts: list[str]) -> dict[str, list[Any]]:
        sources, targets = texts
        prompts = self._encode([f"{self.prefix}{source}{self.suffix}" for source in sources], special=True)
        gap = "" if self.is_encoder_decoder or self.suffix[-1].isspace() else " "
        answers = self._encode([gap + target for target in targets], self.is_encoder_decoder, target=True)
        end = self.tokenizer.eos_token_id
        rows: dict[str, list[Any]] = {"input_ids": [], "labels": [], "cut": [], "prompt_length": []}
        for prompt, answer in zip(prompts, answers, strict=True):
            answer = answer if answer[-1:] == [end] else [*answer, end]
            rows["cut"].append(len(prompt) > self.max_source or len(answer) > self.max_target)
            prompt, answer = _truncate(prompt, self.max_source, self._tail), _truncate(answer, self.max_target, 1)
            rows["prompt_length"].append(len(prompt))
            rows["input_ids"].append(prompt if self.is_encoder_decoder else prompt + answer)
            rows["labels"].append(answer if self.is_encoder_decoder else [IGNORED] * len(prompt) + answer)
        return rows


def _truncate(ids: list[int], limit: int, tail: int) -> list[int]:
    return ids if len(ids) <= limit else ids[: limit - tail] + ids[len(ids) - tail :]
