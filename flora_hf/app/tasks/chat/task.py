"""Learning the assistant's turns of conversations, through the model's own chat template."""

import copy
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

from transformers import GenerationConfig

from flora_hf.app.files.records import read_records
from flora_hf.app.files.request import Record
from flora_hf.app.tasks.batches import IGNORED
from flora_hf.app.tasks.chat.encoder import Encoder
from flora_hf.app.tasks.chat.fallbacks import Fallbacks
from flora_hf.app.tasks.chat.layouts import KNOWN_COLUMNS, ConversationReader, Named, column_use
from flora_hf.app.tasks.chat.mode import ThinkingMode
from flora_hf.app.tasks.chat.reasoning import has_reasoning, read_reasoning, without_reasoning
from flora_hf.app.tasks.chat.scoring import ReplyMetric
from flora_hf.app.tasks.chat.stops import Stops, eos_ids
from flora_hf.app.tasks.chat.template import Template
from flora_hf.app.tasks.chat.tokens import Tokenizing
from flora_hf.app.tasks.chat.turns import Conversation, Turn, is_learned
from flora_hf.app.tasks.examples import Example, ParsedRow, Tally, key_of, start_of
from flora_hf.app.tasks.generation import generate_at_once
from flora_hf.app.tasks.options import FileOptions, option
from flora_hf.app.tasks.task import Scored, Split
from flora_hf.app.tasks.text_task import TextTask
from flora_hf.app.tasks.token_loss import perplexity
from flora_hf.messages import logger

DEFAULT_LENGTH, REPLY_LENGTH = 2048, 128
BATCH_ROWS = 64  # are tokenized together


@dataclass
class ChatOptions(FileOptions):
    split_ending = "sft"

    chat_template: str | None = option(None, "a Jinja file, its text, or `default`, in place of the model's own")
    chat_template_kwargs: str | None = option(None, 'defaults for the template, as JSON: {"enable_thinking": false}')
    reasoning: Literal["keep", "drop"] = option("keep", "keep learns the reasoning of replies, and drop leaves it out")
    max_length: int | None = option(None, f"tokens of a row; {DEFAULT_LENGTH}, or fewer if the model has fewer")
    messages_column: str | None = option(None, "the column with a list of turns")
    prompt_column: str | None = option(None, "in its place: the column with what the user says")
    response_column: str | None = option(None, "the column with the reply to learn")
    context_column: str | None = option(None, "a column that follows the prompt, as Alpaca's input does")
    system_column: str | None = option(None, "a column with the system turn")
    system_prompt: str | None = option(None, "the system prompt of the rows that have none")
    num_replies: int = option(3, "validation rows to answer, before and after training")
    max_reply_length: int | None = option(None, f"tokens of a reply; {REPLY_LENGTH}, or more if --metric needs them")
    metric: str | None = option(None, "score generated replies: exact_match, or file.py:function")
    answer_pattern: str | None = option(None, "a regular expression that picks the answer out of a reply")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.template_variables()
        if os.path.isfile(self.system_prompt or ""):
            raise ValueError(f"--system_prompt {self.system_prompt} names a file. Give the prompt's own text.")
        if self.answer_pattern and not self.metric:
            raise ValueError("--answer_pattern has no effect without a metric. Add --metric exact_match.")

    def template_variables(self) -> dict[str, Any]:
        with suppress(ValueError):
            if isinstance(variables := json.loads(self.chat_template_kwargs or "{}"), dict):
                return variables
        raise ValueError(
            f"--chat_template_kwargs {self.chat_template_kwargs} is not a JSON object such as "
            '{"enable_thinking": false}. If your shell removes the quotes, set it in a config, as a mapping.'
        )


class _NeedsThinking(Exception):
    """A reply has reasoning, but the template was put in its mode without thinking."""


class Chat(TextTask):
    """Supervised fine-tuning on conversations. The loss covers only the assistant's replies."""

    Options = ChatOptions
    options: ChatOptions
    predicts_tokens = True
    pipeline = "text-generation", '[{"role": "user", "content": "Hello!"}]'

    def __init__(self, options: ChatOptions, tokenizer: Any, model_config: Any) -> None:
        super().__init__(options, tokenizer, model_config)
        self._check_is_decoder("chat")
        if not getattr(tokenizer, "is_fast", False):
            raise ValueError(
                f"chat needs a tokenizer that reports each token's offsets in the text, and {type(tokenizer).__name__} "
                "does not. Name one that has a tokenizer.json with --tokenizer_name."
            )
        if options.messages_column and (options.prompt_column or options.response_column or options.context_column):
            raise ValueError("--messages_column and the columns of a prompt and a response exclude each other.")
        self.max_length = options.max_length or min(DEFAULT_LENGTH, self.positions or DEFAULT_LENGTH)
        self._check_fits(self.max_length, "max_length")
        self.named = Named(*(getattr(options, f"{part}_column") for part in Named._fields))
        self.conversations = ConversationReader(self.named)

        self._template = template = Template(tokenizer, options.chat_template)
        self._mode = ThinkingMode(template, options.template_variables())
        self._fallbacks = Fallbacks(template)
        try:
            template.check()
            self._stops = Stops(template, self._fallbacks, self.stop_ids + _stop_ids_of(model_config), self._mode.on)
            self._set_thinking(False)  # until a row has reasoning
        except ValueError as error:
            advice = "Pass another with --chat_template FILE, or --chat_template default."
            raise ValueError(f"The chat template cannot be used: {error} {advice}") from None
        self.stop_ids = sorted(tokenizer.convert_tokens_to_ids(list(self._stops.tokens)))
        self._is_loading = False
        self._metric = ReplyMetric(options.metric, options.answer_pattern) if options.metric else None
        self.generates_to_score = self._metric is not None

    def reading(self, options: ChatOptions) -> "Chat":
        """A task that reads other files into examples of the same template."""
        other = copy.copy(self)
        other.options, other.named = options, Named(*(getattr(options, f"{part}_column") for part in Named._fields))
        other.conversations = ConversationReader(other.named)
        return other

    def _set_thinking(self, on: bool) -> None:
        if self._mode.is_adjustable:
            self._mode.turn(on)
        self._encoder = Encoder(self._template, self._fallbacks, self._stops)

    def identity(self) -> Any:
        return super().identity(), self.tokenizer.chat_template, self._mode.is_off

    def _format(self) -> Any:
        return super()._format(), self.tokenizer.chat_template, self.options.reasoning

    def records_in(self, path: Path) -> Iterator[Record]:
        expected = [*KNOWN_COLUMNS, *filter(None, self.named)]
        unnamed = self.named.prompt or "prompt", self.named.response or "completion"
        return read_records(path, expected, unnamed, **self.options.reading)

    def used_columns(self, values: Mapping[str, Any]) -> set[str]:
        return set(column_use(values, self.named).used)

    def rows_in(self, path: Path) -> Iterator[ParsedRow]:
        return map(self.row_of, self.records_in(path))

    def row_of(self, record: Record) -> ParsedRow:
        values, where = record
        if not isinstance(values, Mapping):
            raise ValueError(f"{where}: a row must be an object with named columns, not {str(values)[:40]!r}.")
        with _errors_located(where):
            return ParsedRow(self._with_system_prompt(self.conversations.read(values)), where)

    def _with_system_prompt(self, conversation: Any) -> Any:
        prompt, turns = self.options.system_prompt, conversation.turns
        has_turn = bool(turns) and turns[0]["role"] == "system"
        if not (prompt and turns) or (has_turn and turns[0]["content"].strip()):
            return conversation
        return conversation._replace(turns=[{"role": "system", "content": prompt}, *turns[has_turn:]])

    def examples(self, rows: Iterable[ParsedRow], tally: Tally) -> Iterator[Example]:
        rows = iter(rows)
        while batch := list(islice(rows, tally.room(BATCH_ROWS))):
            results = self._encoder.run([self._examples_of(row, tally) for row in batch])
            for row, result in zip(batch, results, strict=True):
                if isinstance(result, str):
                    tally.skip(row, result)
                else:
                    tally.used += 1
                    if (first := self.conversation_of(row).turns[0])["role"] == "system":
                        tally.count_system_prompt(first["content"])
                    yield from result
        tally.notes.update(self.conversations.take_notes())

    def conversation_of(self, row: ParsedRow) -> Conversation:
        return row.content

    def _examples_of(self, row: ParsedRow, tally: Tally) -> Tokenizing[list[Example] | str]:
        """Return the row's examples, or why it has none."""
        turns = [read_reasoning(turn) for turn in row.content.turns]
        last = max((index for index, turn in enumerate(turns) if is_learned(turn)), default=None)
        if last is None:
            is_marked = any(turn.get("weight") == 0 for turn in turns)
            return "it is marked as not to be learned" if is_marked else "it has no reply to learn"
        if not any(turn["content"].strip() for turn in turns[:last] if turn["role"] != "assistant"):
            return "it has no prompt before its reply"
        conversation = Conversation(self._with_kept_reasoning(turns[: last + 1], tally), row.content.tools)
        with _errors_located(row.where):
            encoded = yield from self._encoder.encode(conversation, self.max_length, tally.notes)
        key, starts = key_of(row.content), _starts_of(turns[:last])  # the same for all examples of a row
        examples = [self._truncated(Example(ids, labels, row.where, key, starts=starts)) for ids, labels in encoded]
        if not (kept := [example for example in examples if example is not None]):
            return f"its first reply starts beyond max_length={self.max_length} tokens"
        return kept if len(kept) == len(examples) else [*kept[:-1], kept[-1]._replace(cut=True)]

    def _with_kept_reasoning(self, turns: list[Turn], tally: Tally) -> list[Turn]:
        if self.options.reasoning == "keep" and self._mode.is_off:
            if any(has_reasoning(turn) and is_learned(turn) for turn in turns):
                if self._mode.is_adjustable and self._is_loading:
                    raise _NeedsThinking
                tally.notes.add(
                    "The chat template's thinking is off, so the reasoning of replies is not learned. "
                    f"--chat_template_kwargs '{json.dumps(self._mode.on)}' turns it on."
                )
        elif self.options.reasoning == "keep":
            return turns
        return [without_reasoning(turn) for turn in turns]

    def _truncated(self, example: Example) -> Example | None:
        """Cut at `max_length`. A reply that is cut gets no stop token, which would teach the model to break off."""
        ids, labels = example.input_ids, example.labels
        learned = [position for position, label in enumerate(labels[: self.max_length]) if label != IGNORED]
        if not learned:
            return None
        end = learned[-1] + 1
        return example._replace(input_ids=ids[:end], labels=labels[:end], cut=end < len(ids), prompt_length=learned[0])

    def load_splits(self, wanted: Sequence[str], seed: int) -> dict[str, Split]:
        self._is_loading = True
        try:
            splits = super().load_splits(wanted, seed)
        except _NeedsThinking:  # starting again is cheaper than a pass over all the data to look for reasoning
            self._set_thinking(True)
            splits = super().load_splits(wanted, seed)
        finally:
            self._is_loading = False  # the rest of a stream is read during training, when the mode must not change
        if changed := self._mode.describe():
            logger.info(changed)
        if self.logs_example and (shown := next((one for one in splits.values() if one.lengths is not None), None)):
            row = shown.rows[0]
            logger.info(f"\n{row['where']}, with what is learned between ⟦ and ⟧:\n\n{self.marked(row)}\n")
        if prompt := self.options.system_prompt:
            splits = {name: one._replace(system_prompt=one.system_prompt or prompt) for name, one in splits.items()}
            if "train" in splits and splits["train"].system_prompt != prompt:
                logger.warning("Most rows keep a system prompt of their own, so the model is saved with that one.")
        if self._metric and (scored := splits.get("test") or splits.get("validation")):
            rows = self._scorable(scored)
            self._metric.check([self.readable(_first_reply(row)) for row in rows], rows["where"])
        return splits

    def adapt(self, model: Any) -> None:
        """Make the saved model stop at the tokens that end its replies, and at none inside them."""
        own = eos_ids(model.generation_config)
        names = self.tokenizer.convert_ids_to_tokens(own)
        if inside := [name for name in names if name in self._stops.inside]:
            logger.warning(f"{inside[0]} can occur inside a reply, so the saved model no longer stops at it.")
        kept = [token for token, name in zip(own, names, strict=True) if name not in inside]
        stops = list(dict.fromkeys(kept + self.tokenizer.convert_tokens_to_ids(self._stops.closings)))
        if stops != own:
            model.generation_config.eos_token_id = stops

    def test(self, trainer: Any, split: Split) -> Scored:
        return perplexity(trainer, split)

    def score_replies(self, trainer: Any, split: Split) -> Scored:
        assert self._metric is not None
        rows, name = self._scorable(split), self._metric.name
        references = [_first_reply(row) for row in rows]
        generated = self._generate(trainer, rows, max(REPLY_LENGTH, 3 * max(map(len, references)) // 2))
        replies = [self.readable(ids).strip() for ids in generated]
        by_row = list(map(self._metric.score, replies, map(self.readable, references), rows["where"]))
        unstopped = sum({*ids}.isdisjoint(self.stop_ids) for ids in generated)
        scores = {name: fmean(by_row), "replies": len(rows), "unstopped_replies": unstopped}
        return Scored(scores, replies, {name: by_row})

    def _scorable(self, split: Split) -> Any:
        """The rows whose first reply was not cut off."""
        whole = [index for index, row in enumerate(split.rows) if _first_reply(row)[-1] in self.stop_ids]
        if not whole:
            raise ValueError(f"--metric has no reply to compare with: all are cut at max_length={self.max_length}.")
        return split.rows.select(whole[: self.options.max_predict_samples])

    def replies(self, trainer: Any, split: Split, stopping: Sequence[Any] = ()) -> list[dict[str, str]]:
        stopping = () if self.options.max_reply_length else stopping
        rows = split.rows.select(range(min(len(split.rows), self.options.num_replies)))
        return [
            {
                "row": row["where"],
                "prompt": (prompt := self._decode(row["input_ids"][: row["prompt_length"]])),
                "question": self._template.last_question(prompt),
                "reference": self.readable(_first_reply(row)),
                "reply": self.readable(ids).strip(),
            }
            for row, ids in zip(rows, self._generate(trainer, rows, REPLY_LENGTH, stopping), strict=True)
        ]

    def _generate(self, trainer: Any, rows: Any, default_length: int, stopping: Sequence[Any] = ()) -> list[list[int]]:
        self.max_target = self.options.max_reply_length or default_length
        return generate_at_once(trainer.model, self, rows, trainer.accelerator, stopping)


def _starts_of(prompt: list[Turn]) -> list[int]:
    """The first question alone, and then all turns up to each question. A system prompt alone is no start."""
    starts, so_far = [start_of(turn["content"]) for turn in prompt if turn["role"] == "user"][:1], 0
    for turn in prompt:
        so_far = start_of(turn["role"], turn["content"], after=so_far)
        starts += [so_far] * (turn["role"] == "user")
    return starts or [so_far]


def _first_reply(row: Mapping[str, Any]) -> list[int]:
    start, labels = row["prompt_length"], [*row["labels"], IGNORED]
    return labels[start : labels.index(IGNORED, start)]


@contextmanager
def _errors_located(where: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from error


def _stop_ids_of(model_config: Any) -> list[int]:
    """A turn with a tool call may end in a token of its own, which only the generation config names."""
    with suppress(OSError, ValueError):
        if model_config.name_or_path:
            return eos_ids(GenerationConfig.from_pretrained(model_config.name_or_path))
    return []
