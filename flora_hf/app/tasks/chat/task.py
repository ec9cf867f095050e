"""Learning the assistant's turns of conversations, through the model's own chat template."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import Any

from transformers import GenerationConfig

from flora_hf.app.files.records import read_records
from flora_hf.app.files.request import Record
from flora_hf.app.tasks.batches import IGNORED
from flora_hf.app.tasks.chat.layouts import KNOWN_COLUMNS, Named, read_conversation, recognise
from flora_hf.app.tasks.chat.spans import Encoder
from flora_hf.app.tasks.chat.template import Template, install_template
from flora_hf.app.tasks.chat.turns import Conversation, is_learned
from flora_hf.app.tasks.examples import Example, ParsedRow, Tally, key_of
from flora_hf.app.tasks.generation import generate
from flora_hf.app.tasks.options import FileOptions, option
from flora_hf.app.tasks.task import Scored, Split
from flora_hf.app.tasks.text_task import TextTask
from flora_hf.app.tasks.token_loss import perplexity
from flora_hf.messages import logger

DEFAULT_LENGTH = 2048
_SHOWN_CHARACTERS = 500  # of each learned or unlearned segment of the logged example


@dataclass
class ChatOptions(FileOptions):
    chat_template: str | None = option(None, "a Jinja file, its text, or `default`, in place of the model's own")
    max_length: int | None = option(None, f"tokens of a row; {DEFAULT_LENGTH}, or fewer if the model has fewer")
    messages_column: str | None = option(None, "the column with a list of turns")
    prompt_column: str | None = option(None, "in its place: the column with what the user says")
    response_column: str | None = option(None, "the column with the reply to learn")
    context_column: str | None = option(None, "a column that follows the prompt, as Alpaca's input does")
    system_column: str | None = option(None, "a column with the system turn")
    num_replies: int = option(3, "validation rows to answer, before and after training")
    max_reply_length: int = option(128, "tokens of such a reply")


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
        self.max_length = options.max_length or min(DEFAULT_LENGTH, self._positions or DEFAULT_LENGTH)
        self._check_fits(self.max_length, "max_length")
        self.named = Named(*(getattr(options, f"{part}_column") for part in Named._fields))

        install_template(tokenizer, options.chat_template)
        known = len(tokenizer)
        self.template = Template(tokenizer, [*self.stop_ids, *_stop_ids_of(model_config)])
        self.adds_tokens = len(tokenizer) > known
        self.stop_ids = sorted(tokenizer.convert_tokens_to_ids(list(self.template.stops)))
        self.encoder = Encoder(self.template)

    def rows_in(self, path: Path) -> Iterator[ParsedRow]:
        expected = [*KNOWN_COLUMNS, *filter(None, self.named)]
        unnamed = self.named.prompt or "prompt", self.named.response or "completion"
        return map(self.row_of, read_records(path, expected, unnamed, **self.options.reading))

    def row_of(self, record: Record) -> ParsedRow:
        values, where = record
        if not isinstance(values, Mapping):
            raise ValueError(f"{where}: a row must be an object with named columns, not {str(values)[:40]!r}.")
        with _errors_located(where):
            return ParsedRow(read_conversation(values, _layout_of(tuple(values), self.named)), where)

    def examples(self, rows: Iterable[ParsedRow], tally: Tally) -> Iterator[Example]:
        for row in rows:
            turns, tools = row.content
            last = max((index for index, turn in enumerate(turns) if is_learned(turn)), default=None)
            if last is None:
                tally.skip(row, "it has no reply to learn")
                continue
            if not any(turn["content"].strip() for turn in turns[:last] if turn["role"] != "assistant"):
                tally.skip(row, "it has no prompt before its reply")
                continue
            with _errors_located(row.where):
                ids, labels = self.encoder.encode(Conversation(turns[: last + 1], tools), tally.notes)
            learned = [position for position, label in enumerate(labels) if label != IGNORED]
            kept = [position for position in learned if position < self.max_length]
            if not kept:
                tally.skip(row, f"its first reply starts beyond max_length={self.max_length} tokens")
                continue
            tally.used += 1
            # A reply that is cut gets no end token, which would teach the model to break off.
            end, is_cut = kept[-1] + 1, len(kept) < len(learned)
            yield Example(ids[:end], labels[:end], row.where, key_of(row.content), is_cut, prompt_length=kept[0])

    def load_splits(self, wanted: Sequence[str], seed: int) -> dict[str, Split]:
        splits = super().load_splits(wanted, seed)
        if shown := next((split for split in splits.values() if split.lengths is not None), None):
            row = shown.rows[0]
            logger.info(f"\n{row['where']}, with what is learned between ⟦ and ⟧:\n\n{self.marked(row)}\n")
        return splits

    def marked(self, row: Mapping[str, Any]) -> str:
        """Decode an example, with the learned tokens between ⟦ and ⟧."""
        segments = groupby(zip(row["input_ids"], row["labels"], strict=True), key=lambda pair: pair[1] != IGNORED)
        texts = [(learned, _shortened(self._decode([token for token, _ in pairs]))) for learned, pairs in segments]
        return "".join(f"⟦{text}⟧" if learned else text for learned, text in texts)

    def adapt(self, model: Any) -> None:
        """Make the saved model stop at the tokens that end its replies."""
        if len(self.tokenizer) > model.config.get_text_config().vocab_size and self.adds_tokens:
            model.resize_token_embeddings(len(self.tokenizer))
        own = _as_list(model.generation_config.eos_token_id)
        closings = self.tokenizer.convert_tokens_to_ids(self.template.closings)
        if not {*closings} <= {*own}:
            model.generation_config.eos_token_id = list(dict.fromkeys([*own, *closings]))

    def test(self, trainer: Any, split: Split) -> Scored:
        return perplexity(trainer, split)

    def replies(self, trainer: Any, split: Split) -> list[dict[str, str]]:
        rows = split.rows.select(range(min(len(split.rows), self.options.num_replies)))
        free_positions = (self._positions or 2**31) - max(rows["prompt_length"])
        self.max_target = min(self.options.max_reply_length, free_positions)
        batch_size = trainer.args.per_device_eval_batch_size
        texts = generate(trainer.model, self, rows, batch_size, 1, trainer.accelerator)
        replies = []
        for row, text in zip(rows, texts, strict=True):
            start, labels = row["prompt_length"], [*row["labels"], IGNORED]
            reference = self.tokenizer.decode(labels[start : labels.index(IGNORED, start)], skip_special_tokens=True)
            prompt = self._decode(row["input_ids"][:start])
            replies.append({"row": row["where"], "prompt": prompt, "reference": reference, "reply": text})
        return replies

    def _decode(self, ids: list[int]) -> str:
        return self.tokenizer.decode(ids, clean_up_tokenization_spaces=False)


_layout_of = lru_cache(maxsize=64)(recognise)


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
            return _as_list(GenerationConfig.from_pretrained(model_config.name_or_path).eos_token_id)
    return []


def _as_list(ids: int | list[int] | None) -> list[int]:
    return [] if ids is None else [ids] if isinstance(ids, int) else list(ids)


def _shortened(text: str) -> str:
    half = _SHOWN_CHARACTERS // 2
    return text if len(text) <= _SHOWN_CHARACTERS else f"{text[:half]} [...] {text[-half:]}"
