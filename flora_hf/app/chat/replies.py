"""One model's side of a conversation: its history, its prompt, and its reply as it is written."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from transformers import TextStreamer

from flora_hf.app.chat.images import ShownImages
from flora_hf.app.chat.options import ChatSettings
from flora_hf.app.files.row_images import RowImage
from flora_hf.app.tasks.chat.fallbacks import Fallbacks
from flora_hf.app.tasks.chat.mode import ThinkingMode
from flora_hf.app.tasks.chat.reasoning import ReasoningFormat
from flora_hf.app.tasks.chat.stops import Stops, any_of, eos_ids
from flora_hf.app.tasks.chat.template import Template
from flora_hf.app.tasks.chat.turns import Conversation, Turn
from flora_hf.messages import logger
from flora_hf.packing.images import with_images


class Responder:
    """A model without a chat template continues each text alone.

    Attributes:
        history: The turns so far, without the system prompt.
    """

    def __init__(self, name: str, model: Any, tokenizer: Any, system: str | None, settings: ChatSettings) -> None:
        self._model, self._tokenizer, self._max_new_tokens = model, tokenizer, settings.max_new_tokens
        self._system: list[Turn] = [{"role": "system", "content": system}] if system else []
        self.history: list[Turn] = []
        self._name, self._own_template = name, tokenizer.chat_template
        self._shown: ShownImages | None = None  # from the first image on
        self._sampling = _sampling(settings.temperature)
        self._positions = getattr(model.config.get_text_config(), "max_position_embeddings", None)
        self._stops = {*eos_ids(model.generation_config), *eos_ids(tokenizer)}
        self._set_template()

    def _set_template(self) -> None:
        tokenizer = self._tokenizer
        self._template = Template(tokenizer, None) if tokenizer.chat_template else None
        if self._template:
            if self._shown:
                self._template.show_images(self._shown.processor.placeholder)
            self._fallbacks, thinking = Fallbacks(self._template), ThinkingMode(self._template, {}).on
            self._marks = {ReasoningFormat(self._template, self._fallbacks, **thinking).tags[1]}
            with suppress(ValueError):  # a base model's template may end a reply with a token that no config names
                stops = Stops(self._template, self._fallbacks, [*self._stops], thinking)
                self._stops = {*tokenizer.convert_tokens_to_ids([*stops.tokens])}
                self._marks |= stops.inside

    def _marks_of(self, images: Sequence[RowImage]) -> str:
        """As in training, the processor's template writes the prompts once there is an image."""
        if self._shown is None:
            self._shown = ShownImages(self._name, self._tokenizer)
            self._tokenizer.chat_template = self._shown.processor.chat_template or self._own_template
            self._set_template()
        if not self._template:
            raise ValueError(f"{self._name} has no chat template to place an image with. Leave the image out.")
        return self._shown.marks(images)

    def reply(self, question: str, images: Sequence[RowImage] = ()) -> None:
        """Print the reply as it is written. The `images` stand before the question."""
        question = self._marks_of(images) + question if images else question
        device = "cpu" if self._model.device.type == "meta" else self._model.device  # offloading moves the inputs
        ids = torch.tensor([prompt := self._prompt(question)], device=device)
        shown = self._shown.inputs(prompt, [*self.history, {"content": question}]) if self._shown else {}
        room = self._positions - ids.shape[1] if self._positions else self._max_new_tokens
        printer = _Printer(self._tokenizer, self._stops)
        self._model.generate(
            **with_images(self._model, {"input_ids": ids} | shown),
            attention_mask=torch.ones_like(ids),
            max_new_tokens=min(self._max_new_tokens, room),
            eos_token_id=sorted(self._stops) or None,
            pad_token_id=min(self._stops, default=0),
            num_beams=1,
            use_cache=True,
            streamer=printer,
            **self._sampling,
        )
        if not printer.has_stopped:
            limit = "--max_new_tokens" if self._max_new_tokens <= room else "the model's last position"
            logger.warning(f"The reply was cut off at {limit}, after {len(printer.written):,} tokens.")
        if self._template:
            answer = self._answer(self._tokenizer.decode(printer.written))
            self.history += [{"role": "user", "content": question}, {"role": "assistant", "content": answer}]

    def _prompt(self, question: str) -> list[int]:
        """The oldest turns give way once the reply would have too little room."""
        if self._template:
            turns = [*self._system, *self.history, {"role": "user", "content": question}]
            text = self._template.render(self._fallbacks.apply(Conversation(turns), set()).turns, prompting=True)
            text = self._shown.expanded(text, turns) if self._shown else text
            ids = self._tokenizer(text, add_special_tokens=False)["input_ids"]
        else:
            ids = self._tokenizer(question)["input_ids"]
        if not self._positions or len(ids) + min(self._max_new_tokens, self._positions // 2) <= self._positions:
            return ids
        if self.history:
            logger.warning("The conversation is too long for this model, so its first question and reply are dropped.")
            del self.history[:2]
            return self._prompt(question)
        if len(ids) >= self._positions:
            raise ValueError(
                f"The prompt has {len(ids):,} tokens, and the model takes {self._positions:,}. Shorten it."
            )
        return ids

    def _answer(self, reply: str) -> str:
        """What follows the reasoning and the template's own marks, which the template writes again by itself."""
        return any_of(self._marks).split(reply)[-1].lstrip("\n")


class _Printer(TextStreamer):
    """It shows special tokens, such as tags that a run added, but not the one that ends the reply."""

    def __init__(self, tokenizer: Any, stops: set[int]) -> None:
        super().__init__(tokenizer, clean_up_tokenization_spaces=False)
        self._stops, self._is_prompt = stops, True
        self.written: list[int] = []
        self.has_stopped = False

    def put(self, value: torch.Tensor) -> None:
        if self._is_prompt:
            self._is_prompt = False
        elif int(value) in self._stops:
            self.has_stopped = True
        else:
            self.written.append(int(value))
            super().put(value)


def _sampling(temperature: float | None) -> dict[str, Any]:
    if temperature is None:
        return {}
    return {"do_sample": True, "temperature": temperature} if temperature else {"do_sample": False}
