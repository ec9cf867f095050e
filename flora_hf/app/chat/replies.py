"""One model's side of a conversation: its history, its prompt, and its reply as it is written."""

from contextlib import suppress
from typing import Any

import torch
from transformers import TextStreamer

from flora_hf.app.chat.options import ChatSettings
from flora_hf.app.tasks.chat.fallbacks import Fallbacks
from flora_hf.app.tasks.chat.mode import ThinkingMode
from flora_hf.app.tasks.chat.reasoning import ReasoningFormat
from flora_hf.app.tasks.chat.stops import Stops, any_of, eos_ids
from flora_hf.app.tasks.chat.template import Template
from flora_hf.app.tasks.chat.turns import Conversation, Turn
from flora_hf.messages import logger


class Responder:
    """A model without a chat template continues each text alone.

    Attributes:
        history: The turns so far, without the system prompt.
    """

    def __init__(self, model: Any, tokenizer: Any, system: str | None, settings: ChatSettings) -> None:
        self._model, self._tokenizer, self._max_new_tokens = model, tokenizer, settings.max_new_tokens
        self._system: list[Turn] = [{"role": "system", "content": system}] if system else []
        self.history: list[Turn] = []
        self._sampling = _sampling(settings.temperature)
        self._positions = getattr(model.config.get_text_config(), "max_position_embeddings", None)
        self._stops = {*eos_ids(model.generation_config), *eos_ids(tokenizer)}
        self._template = Template(tokenizer, None) if tokenizer.chat_template else None
        if self._template:
            self._fallbacks, thinking = Fallbacks(self._template), ThinkingMode(self._template, {}).on
            self._marks = {ReasoningFormat(self._template, self._fallbacks, **thinking).tags[1]}
            with suppress(ValueError):  # a base model's template may end a reply with a token that no config names
                stops = Stops(self._template, self._fallbacks, [*self._stops], thinking)
                self._stops = {*tokenizer.convert_tokens_to_ids([*stops.tokens])}
                self._marks |= stops.inside

    def reply(self, question: str) -> None:
        """Print the reply as it is written."""
        device = "cpu" if self._model.device.type == "meta" else self._model.device  # offloading moves the inputs
        ids = torch.tensor([self._prompt(question)], device=device)
        room = self._positions - ids.shape[1] if self._positions else self._max_new_tokens
        printer = _Printer(self._tokenizer, self._stops)
        self._model.generate(
            input_ids=ids,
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
