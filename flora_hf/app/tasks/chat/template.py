"""Choosing the chat template, rendering it, and changing the defaults that it is saved with."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flora_hf.app.tasks.chat.image_marks import mark_of, with_typed_parts
from flora_hf.app.tasks.chat.turns import Turn
from flora_hf.messages import logger

# It uses only plain words and the end-of-text token, so the model needs no new embedding.
DEFAULT_TEMPLATE = (
    "{% for message in messages %}"
    "{{ '### ' + message.role | capitalize + ':\\n' + message.content }}"
    "{{ (eos_token if message.role == 'assistant' else '') + '\\n\\n' }}"
    "{% endfor %}"
    "{% if add_generation_prompt %}{{ '### Assistant:\\n' }}{% endif %}"
)
# These go before a template. Jinja drops the line break after a tag, so they write nothing.
_DEFAULT = "{%% if %(name)s is not defined %%}{%% set %(name)s = %(value)r %%}{%% endif %%}\n"
_EACH_MESSAGE = (
    "{%% set adapted = namespace(messages=[]) %%}{%% for message in messages %%}"
    "{%% set adapted.messages = adapted.messages + [%s] %%}{%% endfor %%}{%% set messages = adapted.messages %%}\n"
)
# What a template may insist on, and the Jinja that supplies it.
_ADAPTERS = {
    "takes only typed parts": _EACH_MESSAGE
    % "dict(message, content=[{'type': 'text', 'text': message.content}]) if message.content is string else message",
    "needs reasoning in every reply": _EACH_MESSAGE % "dict({'reasoning_content': ''}, **message)",
    "needs a list of tools": "{% set tools = tools or [] %}\n",
}
_IMAGES_AS_TEXT = (
    "dict(message, content=message.content | map(attribute='text', default=%r) | join)"
    " if message.content and message.content is not string else message"
)
_NOT_OPTIONS = ("messages", "tools", "documents", "add_generation_prompt")

# The turns of the small conversations that show how a template behaves.
QUESTION: Turn = {"role": "user", "content": "ProbeQuestion"}
REPLY: Turn = {"role": "assistant", "content": "ProbeReply"}
FOLLOW_UP: Turn = {"role": "user", "content": "ProbeSequel"}


class Template:
    """The chat template of a tokenizer. Every change is made in the tokenizer, so that it is saved with the model.

    Args:
        tokenizer: The model's tokenizer.
        choice: A Jinja file, a template's text, "default", or None for the tokenizer's own template.
    """

    def __init__(self, tokenizer: Any, choice: str | None) -> None:
        self.tokenizer = tokenizer
        _install(tokenizer, choice)
        self._source = tokenizer.chat_template  # a text, or several by name
        for need, adapter in [(None, ""), *_ADAPTERS.items(), (None, "")]:  # if none helps, `check` says what fails
            self._adapter = adapter
            self.set_defaults({})
            if REPLY["content"] in self.probe([QUESTION, REPLY]):
                if need:
                    logger.info(f"The chat template {need}. The saved template also takes plain messages.")
                break

    def show_images(self, placeholder: str) -> None:
        """Make sure that an image renders as the processor's `placeholder`. Call it before setting defaults."""
        shown = self.probe([QUESTION | {"content": mark_of("") + QUESTION["content"]}], prompting=True)
        if shown.count(placeholder) != 1 or QUESTION["content"] not in shown:
            logger.info(f"The chat template has no place for images. The saved one writes {placeholder} for each.")
            self._adapter = _EACH_MESSAGE % (_IMAGES_AS_TEXT % f"{placeholder}\n") + self._adapter
            self.set_defaults({})

    def set_defaults(self, variables: Mapping[str, Any]) -> None:
        """Give variables of the template other defaults, in place of those that an earlier call gave."""
        for name in variables:
            if name in _NOT_OPTIONS or not self.mentions(name):
                raise ValueError(f"The chat template has no option {name!r}. Remove it from --chat_template_kwargs.")
        prefix = "".join(_DEFAULT % {"name": name, "value": value} for name, value in variables.items()) + self._adapter
        if isinstance(self._source, Mapping):
            self.tokenizer.chat_template = {name: prefix + text for name, text in self._source.items()}
        else:
            self.tokenizer.chat_template = prefix + self._source

    def mentions(self, variable: str) -> bool:
        texts = self._source.values() if isinstance(self._source, Mapping) else [self._source]
        return variable.isidentifier() and any(re.search(rf"\b{variable}\b", text) for text in texts)

    def render(self, turns: list[Turn], tools: Any = None, prompting: bool = False, **variables: Any) -> str:
        """Render a conversation, with the generation prompt if `prompting`. Any failure is a ValueError."""
        try:
            return self.tokenizer.apply_chat_template(
                [*map(with_typed_parts, turns)], tools, tokenize=False, add_generation_prompt=prompting, **variables
            )
        except Exception as error:  # a template is a program, and can fail in any way
            raise ValueError(f"the template failed with {type(error).__name__}: {str(error).rstrip('.')}.") from error

    def probe(self, turns: list[Turn], tools: Any = None, prompting: bool = False, **variables: Any) -> str:
        """Render a conversation, or return an empty text if the template refuses it."""
        try:
            return self.render(turns, tools, prompting, **variables)
        except ValueError:
            return ""

    def last_question(self, prompt: str) -> str:
        """The last user turn of a rendered prompt, or as little more as the template lets us cut off."""
        first, later = (self.probe(turns, prompting=True) for turns in ([FOLLOW_UP], [QUESTION, REPLY, FOLLOW_UP]))
        backwards = [text.rpartition(FOLLOW_UP["content"])[0][::-1] for text in (first, later)]
        opening = backwards[0][: shared_length(*backwards)][::-1].strip()
        text = prompt.removesuffix(after(later, FOLLOW_UP))
        return (text.rpartition(opening)[2] if opening else text).strip()

    def check(self) -> None:
        """Raise a ValueError if no model could be trained with this template."""
        finished = self.render([QUESTION, REPLY])
        for turn in (QUESTION, REPLY):
            if turn["content"] not in finished:
                raise ValueError(f"it does not show the text of {turn['role']} turns.")
        prompt = self.render([QUESTION], prompting=True)
        header = finished[shared_length(prompt, finished) : finished.index(REPLY["content"])]
        if prompt == self.render([QUESTION]) and re.sub(r"<[^\s<>]+>", "", header).strip() and prompt in finished:
            raise ValueError(f"it ignores add_generation_prompt, so nothing would write {header!r}.")


def _install(tokenizer: Any, choice: str | None) -> None:
    if choice is None and tokenizer.chat_template:
        return
    if choice in (None, "default"):
        if tokenizer.eos_token is None:
            raise ValueError(f"The tokenizer {tokenizer.name_or_path} has no end-of-text token to end a reply with.")
        starts = tokenizer.bos_token_id is not None and tokenizer("a")["input_ids"][0] == tokenizer.bos_token_id
        tokenizer.chat_template = "{{ bos_token }}" * starts + DEFAULT_TEMPLATE
        logger.info(
            f"{'The model has no chat template, so it gets' if choice is None else 'Using'} the default template: "
            f"'### User:' and '### Assistant:' above the turns, and {tokenizer.eos_token} after each reply. "
            "It is saved with the model. --chat_template FILE sets another."
        )
    elif "{{" in str(choice) or "{%" in str(choice):
        tokenizer.chat_template = choice
    elif (path := Path(str(choice)).expanduser()).is_file():
        tokenizer.chat_template = path.read_text(encoding="utf-8-sig")
    else:
        raise ValueError(f"--chat_template {choice} is neither a file, nor a Jinja template, nor `default`.")


def after(text: str, turn: Turn) -> str:
    """Return what follows a turn's content in a rendered conversation, or an empty text if it is not there."""
    return text.rpartition(turn["content"])[2] if turn["content"] in text else ""


def shared_length(one: str, other: str) -> int:
    """Return the length of the common prefix, which never ends inside a tag: <think> and <table> share nothing."""
    if other.startswith(one):
        return len(one)
    low, high = 0, min(len(one), len(other))
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if other.startswith(one[:middle]) else (low, middle - 1)
    begun = re.search(r"<[^\s<>]*\Z", one[:low])
    return begun.start() if begun else low
