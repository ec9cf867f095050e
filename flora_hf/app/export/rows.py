"""The rows that an export learns from and is measured on: those of the run, or those that flags name."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from itertools import chain, islice, takewhile
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.utils import send_to_device
from torch import Tensor
from tqdm.auto import tqdm

from flora_hf.app.export.image_prompts import ImagePrompt
from flora_hf.app.files.configs import find_config, load_config
from flora_hf.app.objectives.base import LogProbs
from flora_hf.app.recipe.folder.record import RunRecord
from flora_hf.app.recipe.inputs.model import load_task
from flora_hf.app.recipe.inputs.precision import choose_precision
from flora_hf.app.recipe.settings.reading import Recipe, recipe_of, typed_settings
from flora_hf.app.tasks.batches import IGNORED, ROW_FIELDS
from flora_hf.app.tasks.chat.image_marks import MARK
from flora_hf.app.tasks.chat.task import Chat
from flora_hf.app.tasks.chat.turns import Conversation, is_learned
from flora_hf.app.tasks.examples import Tally
from flora_hf.app.tasks.images import in_prompt
from flora_hf.app.tasks.registry import find_task
from flora_hf.app.tasks.token_loss import row_losses
from flora_hf.app.weights.blockwise import Blockwise
from flora_hf.app.weights.stored import StoredModel, Values
from flora_hf.compat.accelerate import start_processes
from flora_hf.messages import logger
from flora_hf.packing.micro_batches import EXTRAS, MicroBatch
from flora_hf.packing.packer import Packer

MICRO_BATCH_TOKENS = 4096  # each micro-batch reads all the weights, and keeps no activations
_SCORED_IN_A_ROW = 256  # tokens, by a server
_ROWS_AT_ONCE = 64  # are divided into micro-batches together
_NOT_FOR_READING = ("chat_template", "chat_template_kwargs", "max_image_tokens", "train_vision")  # the model has them


def data_recipe(model: str, record: RunRecord | None, flags: Sequence[str], use_cpu: bool) -> Recipe:
    """The run's options for reading data, overruled by `flags`. A model without a record is taken for a chat model."""
    flagged = typed_settings(flags, "on the command line")
    earlier = dict(record.settings) if record else {"task": load_config(find_config("chat"))["task"]}
    task = flagged.get("task", earlier.get("task", "summarization"))
    own = {"task", *(entry.name for entry in fields(find_task(task).Options))}
    if foreign := sorted(flagged.keys() - own):
        raise ValueError(f"An export of the task {task} takes no --{foreign[0]}. See `flora-hf export --help`.")
    if not earlier.get("do_eval", True):  # then it trained on the rows that it would have held out
        earlier.pop("train_val_split", None)
    configured = {name: earlier[name] for name in own & earlier.keys() if name not in _NOT_FOR_READING}
    configured |= record.reading if record and not flags else {}
    configured |= {"model_name_or_path": model, "dtype": "fast", "optim": "flora", "do_train": False, "do_eval": True}
    return recipe_of(configured | ({"use_cpu": True} if use_cpu else {}), flagged, "export")


class Rows:
    """Micro-batches of the training rows and of the held-out rows, for models of the shape of `trained`."""

    def __init__(self, recipe: Recipe, trained: StoredModel, with_training: bool) -> None:
        task: Any = load_task(recipe.run, recipe.task, trained.config)
        self._task, task.logs_example = task, False
        self.splits = self._task.load_splits(["train", "validation"][not with_training :], recipe.data_seed)
        if self._task.adds_tokens or self._task.vocabulary_needed(self.splits):
            raise ValueError("These rows need a token that the model lacks. Use the template that it was trained with.")
        start_processes(recipe.args)
        accelerator = Accelerator(cpu=recipe.args.use_cpu)
        self.device, self._trained = accelerator.device, trained
        self.dtype: torch.dtype = getattr(torch, choose_precision(recipe, trained.config)["dtype"])
        self._packer, self._probed = Packer(accelerator, MICRO_BATCH_TOKENS, share_starts=True), self.blank_model()
        validation = self.splits.get("validation")
        self.held_out = len(validation.rows) if validation else 0
        self._held_out = self._micro_batches(iter(validation.rows)) if validation else []
        self.max_length, self.new_tokens = task.max_length, task.options.new_tokens
        self.has_images = task.images is not None
        self.system_prompt = next((split.system_prompt for split in self.splits.values()), None)

    def blank_model(self, like: StoredModel | None = None) -> Blockwise:
        return Blockwise(like or self._trained, self.dtype)

    def first_examples(self, count: int) -> list[dict[str, Any]]:
        """The held-out ones come first."""
        splits = (split.rows for split in reversed(self.splits.values()) if split.lengths is not None)
        return list(islice(chain.from_iterable(splits), count))

    def conversations(self, count: int) -> list[Conversation]:
        """The first of a chat task's rows, as they are before the template writes them, but without their images."""
        if not (isinstance(self._task, Chat) and self.splits):
            return []
        rows, _ = self._task.sources.rows_of(next(iter(self.splits)))
        found = (self._task.conversation_of(row) for row in islice(rows, count))
        return [
            Conversation([turn | {"content": MARK.sub("", turn["content"])} for turn in turns], tools)
            for turns, tools in found
            if turns
        ]

    def image_prompts(self) -> Iterator[ImagePrompt]:
        """The first prompt of each row that has images in it, and no tools."""
        task = self._task
        for row in task.sources.rows_of(next(iter(self.splits)))[0] if self.has_images else ():
            turns, tools = task.conversation_of(row)
            example = next(task.examples([row], Tally()), None) if row.images and not tools else None
            asked = [*takewhile(lambda turn: turn["role"] != "assistant", turns)]
            if example and (images := in_prompt(example._asdict())) and is_learned(turns[len(asked)]):
                ids = example.input_ids[: example.prompt_length]
                yield ImagePrompt(asked, dict(row.images), ids, task.images.of_batch([images]))

    def scored_by(self, log_probs: Callable[..., list[float | None]], tokens: int) -> tuple["Rows", LogProbs]:
        """Return these rows with only the held-out tokens that `log_probs` scored, and its result as `run` gives it."""
        examples, scores = [], list[list[float]]()
        for example in self.splits["validation"].rows:
            for ids, labels in ROW_FIELDS[: self._task.Objective.rows_per_example]:
                end = _SCORED_IN_A_ROW + next(at for at, label in enumerate(example[labels]) if label != IGNORED)
                own = log_probs(example[ids][:end], example[labels][:end])
                kept = [IGNORED if one is None else label for one, label in zip(own, example[labels], strict=False)]
                example |= {ids: example[ids][:end], labels: kept}
                scores.append([one for one in own if one is not None])
            examples.append(example)
            if sum(map(len, scores)) >= tokens:
                break
        rows = copy.copy(self)
        rows.held_out, rows._held_out = len(examples), self._micro_batches(iter(examples))
        sums, counts = (torch.tensor([*map(kind, scores)]).view(len(examples), -1) for kind in (sum, len))
        return rows, LogProbs(sums, counts, self._task.collator(examples).get(EXTRAS, {}))

    def warn_if_changed(self, record: RunRecord) -> None:
        for name, split in self.splits.items():
            recorded = record.data.get(name)  # with replay, the digest of that text follows
            if recorded and not recorded.startswith(split.digest or ""):
                logger.warning(f"The {name} data is not the run's, so the model may have trained on held-out rows.")
                return

    def training(self, tokens: int, size: int | None = None) -> list[MicroBatch]:
        """Training rows in a random order, of about that many tokens together, in micro-batches of `size` tokens."""
        split = self.splits["train"]
        if split.lengths is None:
            rows = (example._asdict() for example in split.rows.examples(epochs=1))
        else:
            rows = (split.rows[int(row)] for row in np.random.default_rng(0).permutation(len(split.rows)))
        chosen: list[dict[str, Any]] = []
        for row in rows:
            # A start that the rows share shows nothing new.
            tokens -= len(row["input_ids"]) - (_shared_length(row, chosen[0]) if chosen else 0)
            chosen.append(row)
            if tokens <= 0:
                break
        return self._micro_batches(iter(chosen), size)

    def first_held_out(self, tokens: int) -> list[MicroBatch]:
        """One micro-batch of that size, if any rows are held out."""
        rows = self.splits["validation"].rows if self.held_out else ()
        return self._micro_batches(islice(rows, _ROWS_AT_ONCE), tokens)[:1]

    def compare_with(self, base: Values) -> None:
        """Call this before `loss`. An objective may compare with the model that the run began with."""
        self._objective = self._task.Objective(self._task.options)
        self._objective.prepare(lambda: [self.run(self.blank_model(), base, "The reference", self._held_out)])

    def loss(self, model: Blockwise, values: Values, title: str) -> float:
        """The run's own loss, on the held-out rows."""
        return self.loss_of(self.run(model, values, title, self._held_out))

    def loss_of(self, log_probs: LogProbs) -> float:
        return float(self._objective.scores(log_probs)["loss"])

    def run(self, model: Blockwise, values: Values, title: str, micro_batches: list[MicroBatch]) -> LogProbs:
        """Of an encoder-decoder, each batch counts as one example."""
        with model.running(values, self.device):
            shown = tqdm(micro_batches, title, leave=False, delay=2, disable=None)
            losses, tokens = map(torch.cat, zip(*(self._losses(model.model, part) for part in shown), strict=True))
        if not losses.isfinite().all():
            raise ValueError(f"{title} gives a loss of {losses.sum()}. Check the run's `eval_loss`, and try --use_cpu.")
        kind = self._task.Objective
        extras = {name: torch.cat([part.inputs[EXTRAS][name] for part in micro_batches]) for name in kind.extras}
        losses, tokens = (values.cpu().view(-1, kind.rows_per_example) for values in (losses, tokens))
        return LogProbs(-losses, tokens, extras)

    def _losses(self, model: Any, micro_batch: MicroBatch) -> tuple[Tensor, Tensor]:
        if self._task.is_encoder_decoder:
            inputs = send_to_device(micro_batch.inputs, self.device)
            tokens = (inputs["labels"] != IGNORED).sum().view(1)
            return tokens * model(**inputs).loss.float(), tokens
        return row_losses(model, [micro_batch._replace(rows=range(len(micro_batch.rows)))], self.device)

    def _micro_batches(self, rows: Iterator[dict[str, Any]], tokens: int | None = None) -> list[MicroBatch]:
        collate, result = self._task.collator, []
        self._packer.capacity = tokens or MICRO_BATCH_TOKENS
        if self._task.is_encoder_decoder:
            size = max(1, self._packer.capacity // (self._task.max_length + self._task.max_label_length))
            return [MicroBatch.of_batch(collate(batch)) for batch in iter(lambda: list(islice(rows, size)), [])]
        with self._probed.running(self._trained.read, self.device):
            while batch := list(islice(rows, _ROWS_AT_ONCE)):
                result += self._packer.split(self._probed.model, collate(batch))
        return result


def _shared_length(row: dict[str, Any], other: dict[str, Any]) -> int:
    """It ends at an image, since different ones have the same tokens."""
    end = next((image["start"] for image in row.get("images") or ()), None)
    pairs = zip([*row["input_ids"][:end], *[-1] * (end is not None)], other["input_ids"], strict=False)
    return next((position for position, (one, two) in enumerate(pairs) if one != two), 0)
