"""What the tasks on text share, and what those from a source to a target do."""

from abc import abstractmethod
from typing import Any

from flora_hf.tasks import data, models
from flora_hf.tasks.batches import IGNORED, Collator, padding_id
from flora_hf.tasks.files.columns import Column
from flora_hf.tasks.generation import generate
from flora_hf.tasks.metrics import TextMetric
from flora_hf.tasks.options import RecipeOptions
from flora_hf.tasks.task import Scored, Split, Task


class TextTask(Task):
    def __init__(self, options: RecipeOptions, tokenizer: Any, model_config: Any) -> None:
        self.processor = self.tokenizer = tokenizer
        self.collator, self.auto_class = Collator(padding_id(tokenizer)), models.auto_class(model_config)
        self.is_encoder_decoder: bool = model_config.is_encoder_decoder
        self.columns = self.columns_of(options)
        self._positions: int | None = getattr(model_config, "max_position_embeddings", None)
        if tokenizer.eos_token_id is None:
            raise ValueError(f"The tokenizer {tokenizer.name_or_path} has no end-of-text token to stop at.")
        if options.tokenizer_name and len(tokenizer) > model_config.vocab_size:
            raise ValueError(
                f"The tokenizer {options.tokenizer_name} has {len(tokenizer)} tokens, but the model has "
                f"{model_config.vocab_size}. Name another, or add vocab_size={len(tokenizer)} to config_overrides."
            )

    @staticmethod
    def load_processor(options: RecipeOptions) -> Any:
        return models.load_tokenizer(options.tokenizer_name or str(options.model_name_or_path))

    def load_split(self, options: RecipeOptions, split: str) -> Split:
        return data.load_split(options, self.columns, self.tokenize, split)

    @abstractmethod
    def columns_of(self, options: RecipeOptions) -> list[Column]:
        """The columns to read."""

    @abstractmethod
    def tokenize(self, *texts: list[str]) -> dict[str, list[Any]]:
        """`input_ids`, `labels` and `cut` for a batch of rows, given as one list per column."""

    def _check_fits(self, length: int, flags: str) -> None:
        if self._positions and 0 < self._positions < length:
            raise ValueError(f"{flags} is {length} tokens, but the model has {self._positions} positions. Lower it.")

    def _encode(self, texts: list[str], special: bool = False, target: bool = False) -> list[list[int]]:
        argument = {"text_target" if target else "text": texts}
        return self.tokenizer(**argument, add_special_tokens=special, verbose=False)["input_ids"]


class TextToText(TextTask):
    """An encoder-decoder reads the prompt and writes the target. A decoder-only model continues the prompt with it."""

    metric: type[TextMetric]

    def __init__(self, options: RecipeOptions, tokenizer: Any, model_config: Any) -> None:
        super().__init__(options, tokenizer, model_config)
        self.prefix, self.suffix = options.source_prefix, options.source_suffix
        self.max_source, self.max_target = options.max_source_length, options.max_target_length
        if not self.is_encoder_decoder and not self.suffix:
            self.suffix = "\n"
        # A cut takes from the end of the source, and leaves the suffix and the closing tokens.
        closing = self._encode(["a"], special=True)[0][-1] in tokenizer.all_special_ids
        self._tail = len(self._encode([self.suffix])[0]) + closing
        frame = len(self._encode([self.prefix.rstrip() + self.suffix], special=True)[0])
        if self.max_source <= frame:
            raise ValueError(f"max_source_length={self.max_source} leaves no room beside the prompt. Use over {frame}.")
        if self.max_target <= (marks := max(1, len(self._encode([""], self.is_encoder_decoder, target=True)[0]))):
            raise ValueError(f"max_target_length={self.max_target} leaves no room for text. Use over {marks}.")
        if self.is_encoder_decoder:
            self._check_fits(max(self.max_source, self.max_target), "max_source_length or max_target_length")
        else:
            self._check_fits(self.max_source + self.max_target, "max_source_length + max_target_length")

    def test(self, trainer: Any, split: Split, options: RecipeOptions) -> Scored:
        model, batch_size = trainer.model.to(trainer.args.device), trainer.args.per_device_eval_batch_size
        predictions = generate(model, self, split.rows, batch_size, options.num_beams, trainer.accelerator)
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
            prompt, answer = _cut(prompt, self.max_source, self._tail), _cut(answer, self.max_target, 1)
            rows["prompt_length"].append(len(prompt))
            rows["input_ids"].append(prompt if self.is_encoder_decoder else prompt + answer)
            rows["labels"].append(answer if self.is_encoder_decoder else [IGNORED] * len(prompt) + answer)
        return rows


def _cut(ids: list[int], limit: int, tail: int) -> list[int]:
    return ids if len(ids) <= limit else ids[: limit - tail] + ids[len(ids) - tail :]
