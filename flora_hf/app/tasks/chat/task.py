"""Learning the assistant's turns of conversations, through the model's own chat template."""

import copy
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

from transformers import AutoModelForMultimodalLM, GenerationConfig

from flora_hf.app.files.records import read_records
from flora_hf.app.files.request import Record
from flora_hf.app.files.row_images import RowImage
from flora_hf.app.models.processor import ImageProcessor
from flora_hf.app.models.vision import has_vision
from flora_hf.app.tasks.batches import IGNORED, Collator, padding_id
from flora_hf.app.tasks.chat.encoder import Encoder
from flora_hf.app.tasks.chat.fallbacks import Fallbacks
from flora_hf.app.tasks.chat.image_layouts import IMAGE_COLUMNS, ImageReader, with_found_images
from flora_hf.app.tasks.chat.image_marks import MARK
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
from flora_hf.app.tasks.images import Images, describe, in_prompt
from flora_hf.app.tasks.options import NO_COLUMN, FileOptions, option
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
    max_length: int | None = option(None, f"tokens of a row; {DEFAULT_LENGTH} beside its images, or the model's limit")
    messages_column: str | None = option(None, "the column with a list of turns")
    prompt_column: str | None = option(None, "in its place: the column with what the user says")
    response_column: str | None = option(None, "the column with the reply to learn")
    context_column: str | None = option(None, "a column that follows the prompt, as Alpaca's input does")
    system_column: str | None = option(None, "a column with the system turn")
    system_prompt: str | None = option(None, "the system prompt of the rows that have none")
    image_column: str | None = option(None, "the column with a row's images, or none to leave such columns out")
    max_image_tokens: int | None = option(None, "tokens of an image; by default, as many as the processor gives it")
    train_vision: bool = option(False, "train the vision tower too, beside the language model and the projector")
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


class _NeedsImages(Exception):
    """A row has an image, but the task was set up for text alone."""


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
        self._image_reader = ImageReader(options.image_column, self.named)
        self.trains_vision = options.train_vision
        self._own_template, self._own_stop_ids = tokenizer.chat_template, self.stop_ids + _stop_ids_of(model_config)
        self._set_template()
        self._is_loading = False
        self._metric = ReplyMetric(options.metric, options.answer_pattern) if options.metric else None
        self.generates_to_score = self._metric is not None

    def _set_template(self) -> None:
        options, tokenizer = self.options, self.tokenizer
        self._template = template = Template(tokenizer, options.chat_template)
        if self.images:
            template.show_images(self.images.processor.placeholder)
        self._mode = ThinkingMode(template, options.template_variables())
        self._fallbacks = Fallbacks(template)
        try:
            template.check()
            self._stops = Stops(template, self._fallbacks, self._own_stop_ids, self._mode.on)
            self._set_thinking(False)  # until a row has reasoning
        except ValueError as error:
            advice = "Pass another with --chat_template FILE, or --chat_template default."
            raise ValueError(f"The chat template cannot be used: {error} {advice}") from None
        self.stop_ids = sorted(tokenizer.convert_tokens_to_ids(list(self._stops.tokens)))

    def _set_up_images(self) -> None:
        """The saved model will be given its images by the processor, and so its prompts by the processor's template."""
        processor = ImageProcessor(self.model_config.name_or_path, self.model_config, self.options.max_image_tokens)
        self.images = Images(processor, self.tokenizer)
        self.collator = Collator(padding_id(self.tokenizer), self.Objective.extras, self.images)
        self.tokenizer.chat_template = processor.chat_template or self._own_template
        self._set_template()
        if processor.settings:
            logger.info(f"For --max_image_tokens, the processor gets {processor.settings}, and is saved with that.")

    @property
    def _can_see(self) -> bool:
        return has_vision(self.model_config) and self.auto_class is AutoModelForMultimodalLM

    def reading(self, options: ChatOptions) -> "Chat":
        """A task that reads other files into examples of the same template."""
        other = copy.copy(self)
        other.options, other.named = options, Named(*(getattr(options, f"{part}_column") for part in Named._fields))
        other.conversations = ConversationReader(other.named)
        other._image_reader = ImageReader(None if self.images else NO_COLUMN, other.named)
        return other

    def _set_thinking(self, on: bool) -> None:
        if self._mode.is_adjustable:
            self._mode.turn(on)
        self._encoder = Encoder(self._template, self._fallbacks, self._stops, self.images)

    def identity(self) -> Any:
        images = self.images and self.images.processor.digest
        return super().identity(), self.tokenizer.chat_template, self._mode.is_off, self._can_see, images

    def _format(self) -> Any:
        return super()._format(), self.tokenizer.chat_template, self.options.reasoning

    def records_in(self, path: Path) -> Iterator[Record]:
        expected = [*KNOWN_COLUMNS, *filter(None, self.named), *self._image_columns()]
        unnamed = self.named.prompt or "prompt", self.named.response or "completion"
        return read_records(path, expected, unnamed, **self.options.reading)

    def _image_columns(self) -> list[str]:
        """Those that mark a table's header."""
        return [*IMAGE_COLUMNS, *filter(None, [self.options.image_column])] if self._can_see else []

    def used_columns(self, values: Mapping[str, Any]) -> set[str]:
        rest = self._image_reader.split(values)[0] if self._can_see else values
        return (self._used_by_turns(rest) & values.keys()) | (values.keys() - rest.keys())

    def _used_by_turns(self, values: Mapping[str, Any]) -> set[str]:
        return set(column_use(values, self.named).used)

    def rows_in(self, path: Path) -> Iterator[ParsedRow]:
        return (self.row_of(record, path.parent) for record in self.records_in(path))

    def row_of(self, record: Record, folder: Path | None = None) -> ParsedRow:
        """The paths of its images start from `folder`, or else from that of the data set."""
        values, where = record
        if not isinstance(values, Mapping):
            raise ValueError(f"{where}: a row must be an object with named columns, not {str(values)[:40]!r}.")
        reader, found = self._image_reader, dict[str, RowImage]()
        folder = folder or Path(self.options.dataset_name or "")

        def completed(conversation: Conversation) -> Conversation:
            if reader.has_images(conversation, listed, where):
                self._check_takes_images()
                conversation = with_found_images(conversation, listed, folder, found)
            return self._with_system_prompt(conversation)

        with _errors_located(where):
            rest, listed = reader.split(values) if self._can_see else (values, [])
            content = self._map_conversations(completed, self.conversations.read(rest))
        reader.check_marks()
        return ParsedRow(content, where, found)

    def _map_conversations(self, change: Callable[[Conversation], Conversation], content: Any) -> Any:
        return change(content)

    def _check_takes_images(self) -> None:
        if not self._can_see:
            name = self.model_config.name_or_path or self.model_config.model_type
            advice = "Drop --as_causal_lm" if self.keeps_all_parts else "Choose one with a vision tower"
            raise ValueError(f"the row has an image, but the model {name} takes only text. {advice}.")
        if self.images is None and self._is_loading:
            raise _NeedsImages
        if self.images is None:
            raise ValueError("the row has an image, but the run's first rows had none. Put some images among those.")

    def _with_system_prompt(self, conversation: Conversation) -> Conversation:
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
        digests = [digest for turn in turns[:last] for digest in MARK.findall(turn["content"])] if row.images else []
        images = [row.images[digest] for digest in digests]
        # The same for all examples of a row. Questions about one image are held out together.
        key, starts = key_of(row.content), [*map(start_of, digests[:1]), *_starts_of(turns[:last])]
        with _errors_located(row.where):
            limit = self._limit_with(images)
            encoded = yield from self._encoder.encode(conversation, limit, tally.notes, images)
            examples = [self._truncated(Example(*tokens, row.where, key, starts=starts), limit) for tokens in encoded]
            kept = [self._with_images(example, images) for example in examples if example is not None]
        if not kept:
            advice = ", which --max_image_tokens may help" if images else ""
            return f"its first reply starts beyond max_length={limit} tokens{advice}"
        return kept if len(kept) == len(examples) else [*kept[:-1], kept[-1]._replace(cut=True)]

    def _limit_with(self, images: Sequence[RowImage]) -> int:
        """Unless the user has set the limit, it is for the text alone."""
        tokens = sum(self.images.tokens_of(images)) if self.images else 0
        return self.options.max_length or min(self.max_length + tokens, self.positions or sys.maxsize)

    def _with_images(self, example: Example, images: Sequence[RowImage]) -> Example:
        """An example ends with a learned token, and so never inside an image."""
        return example._replace(images=self.images.placed(example.input_ids, images)) if self.images else example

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

    def _truncated(self, example: Example, max_length: int) -> Example | None:
        """Cut at `max_length`. A reply that is cut gets no stop token, which would teach the model to break off."""
        ids, labels = example.input_ids, example.labels
        learned = [position for position, label in enumerate(labels[:max_length]) if label != IGNORED]
        if not learned:
            return None
        end = learned[-1] + 1
        return example._replace(input_ids=ids[:end], labels=labels[:end], cut=end < len(ids), prompt_length=learned[0])

    def load_splits(self, wanted: Sequence[str], seed: int) -> dict[str, Split]:
        self._is_loading = True
        try:
            splits = self._load_in_their_mode(wanted, seed)
        finally:
            self._is_loading = False  # the rest of a stream is read during training, when the mode must not change
        self._check_image_options()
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

    def _load_in_their_mode(self, wanted: Sequence[str], seed: int) -> dict[str, Split]:
        """Starting again is cheaper than a pass over all the data to look for reasoning and for images."""
        while True:
            try:
                return super().load_splits(wanted, seed)
            except _NeedsThinking:
                self._set_thinking(True)
            except _NeedsImages:
                self._set_up_images()

    def _check_image_options(self) -> None:
        for name in ("image_column", "max_image_tokens", "train_vision"):
            if self.images is None and getattr(self.options, name) not in (None, False, NO_COLUMN):
                cause = (
                    "no row has one. Name their column with --image_column"
                    if self._can_see
                    else "this model takes none"
                )
                raise ValueError(f"--{name} is for images, but {cause}, or drop the option.")

    def marked(self, example: Mapping[str, Any]) -> str:
        return "\n".join([super().marked(self._with_numbered_images(example)), *describe(example.get("images") or ())])

    def _with_numbered_images(self, example: Mapping[str, Any]) -> Mapping[str, Any]:
        """The tokens to show, with a few in place of each image's."""
        ids, labels = list(example["input_ids"]), list(example["labels"])
        for number, image in reversed([*enumerate(example.get("images") or (), start=1)]):
            shown, place = self._encode([f"[image {number}]"])[0], slice(image["start"], image["end"])
            ids[place], labels[place] = shown, [IGNORED] * len(shown)
        return {"input_ids": ids, "labels": labels}

    def _prompt_of(self, row: Mapping[str, Any]) -> str:
        prompt = {name: row[name][: row["prompt_length"]] for name in ("input_ids", "labels")}
        return self._decode(self._with_numbered_images(prompt | {"images": in_prompt(row)})["input_ids"])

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
                "prompt": (prompt := self._prompt_of(row)),
                "question": self._template.last_question(prompt),
                "reference": self.readable(_first_reply(row)),
                "reply": self.readable(ids).strip(),
                **({"images": "\n".join(describe(images))} if (images := in_prompt(row)) else {}),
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
