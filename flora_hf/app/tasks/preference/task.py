"""The task: a pair becomes one example, which holds two rows of tokens."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

from flora_hf.app.files.records import read_records
from flora_hf.app.objectives.dpo import Dpo
from flora_hf.app.tasks.batches import IGNORED, ROW_FIELDS
from flora_hf.app.tasks.chat.layouts import KNOWN_COLUMNS, PAIR_COLUMNS
from flora_hf.app.tasks.chat.task import Chat, ChatOptions
from flora_hf.app.tasks.chat.tokens import Tokenizing
from flora_hf.app.tasks.chat.turns import Conversation
from flora_hf.app.tasks.examples import Example, ParsedRow, Tally, key_of
from flora_hf.app.tasks.options import option
from flora_hf.app.tasks.preference.layouts import Pair, PairReader
from flora_hf.app.tasks.task import Scored, Split


@dataclass
class PairOptions(ChatOptions):
    split_ending = "prefs"

    chosen_column: str | None = option(None, "the column with the better reply")
    rejected_column: str | None = option(None, "the column with the worse reply")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.response_column or bool(self.chosen_column) != bool(self.rejected_column):
            raise ValueError("Name the two replies with --chosen_column and --rejected_column, or neither.")
        if self.streaming:
            raise ValueError("Pairs are read before training, so they cannot stream. Drop --streaming.")


class Pairs(Chat):
    """Only the replies after the start that both conversations share are compared. A subclass sets `Objective`."""

    Options = PairOptions
    relative_lr_share, plain_learning_rate = 0.3, 3e-5
    options: PairOptions

    def __init__(self, options: PairOptions, tokenizer: Any, model_config: Any) -> None:
        super().__init__(options, tokenizer, model_config)
        sides = (options.chosen_column, str(options.rejected_column)) if options.chosen_column else None
        self.conversations: PairReader = PairReader(self.named, sides)  # type: ignore[assignment]

    def records_in(self, path: Path) -> Any:
        options = self.options
        sides = options.chosen_column or "chosen", options.rejected_column or "rejected"
        expected = [
            *KNOWN_COLUMNS,
            *(name for pair in PAIR_COLUMNS for name in pair),
            *filter(None, self.named),
            *sides,
            *self._image_columns(),
        ]
        return read_records(path, expected, (self.named.prompt or "prompt", *sides), **options.reading)

    def _used_by_turns(self, values: Mapping[str, Any]) -> set[str]:
        return self.conversations.assemble(values)[1]

    def _map_conversations(self, change: Callable[[Conversation], Conversation], content: Any) -> Pair:
        return Pair(*map(change, content))

    def conversation_of(self, row: ParsedRow) -> Conversation:
        return row.content.chosen

    def _examples_of(self, row: ParsedRow, tally: Tally) -> Tokenizing[list[Example] | str]:
        chosen, rejected = row.content
        if chosen == rejected:
            return "its two replies are the same"
        shared = len([*takewhile(lambda both: both[0] == both[1], zip(chosen.turns, rejected.turns, strict=False))])
        if any(turn["role"] != "assistant" for side in row.content for turn in side.turns[shared : shared + 1]):
            return "its two conversations differ before their replies"
        sides = []
        for name, side in row.content._asdict().items():
            start = [turn | {"weight": 0} if turn["role"] == "assistant" else turn for turn in side.turns[:shared]]
            if not side.turns[shared:]:
                return f"it has no {name} reply"
            examples = yield from super()._examples_of(
                row._replace(content=side._replace(turns=start + side.turns[shared:])), tally
            )
            if isinstance(examples, str):
                return f"on its {name} side, {examples}"
            if len(examples) > 1:
                return f"the chat template cannot show its {name} replies in one sequence"
            sides += examples
        better, worse = sides
        if better.input_ids == worse.input_ids:
            return "its two replies are the same" + f" in the first max_length={self.max_length} tokens" * better.cut
        if better.images != worse.images:
            return "its two conversations differ in their images"
        own = {"rejected_ids": worse.input_ids, "rejected_labels": worse.labels, "cut": better.cut or worse.cut}
        return [better._replace(key=key_of(row.content), **own)]  # type: ignore[arg-type]

    def load_splits(self, wanted: Sequence[str], seed: int) -> dict[str, Split]:
        splits = super().load_splits(wanted, seed)
        # A micro-batch holds at least a pair, and without packing the shorter side is padded to the longer.
        return {
            name: split._replace(longest=(2 * split.longest[1],) * 2) for name, split in splits.items() if split.longest
        }

    def marked(self, example: Mapping[str, Any]) -> str:
        start = next(place for place, label in enumerate(example["rejected_labels"]) if label != IGNORED)
        rejected = {name: example[own][start:] for name, own in zip(*ROW_FIELDS, strict=True)}
        return f"{super().marked(example)}\n\nIt is preferred to:\n{super().marked(rejected)}"

    def test(self, trainer: Any, split: Split) -> Scored:
        metrics = trainer.predict(split.rows).metrics
        return Scored({name: metrics[f"test_{name}"] for name in self.Objective.score_names})


@dataclass
class PreferenceOptions(PairOptions):
    beta: float = option(0.1, "DPO's β; a higher one keeps the model closer to where it began")
    sft_weight: float = option(0.0, "adds this much of the ordinary loss on the chosen reply")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.beta < math.inf:
            raise ValueError(f"--beta must be above 0, not {self.beta}. The usual value is 0.1.")
        if not 0 <= self.sft_weight < math.inf:
            raise ValueError(f"--sft_weight must be 0 or more, not {self.sft_weight}.")


class Preference(Pairs):
    Options, Objective = PreferenceOptions, Dpo
