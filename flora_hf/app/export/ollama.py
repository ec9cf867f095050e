"""Ollama's Modelfile. Its template is in Go's language, so it is rebuilt from what the Jinja template writes."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from flora_hf.messages import logger

_SYSTEM, _USER, _REPLY = "ProbeSystem", "ProbeQuestion", "ProbeReply"
_CHECKED_QUESTIONS = 4


class _Texts(NamedTuple):
    """What a template writes around the turns of a prompt. Any of these may hold the system turn's text."""

    before_only: str  # the user's turn, if there is one
    after_only: str
    before_first: str  # if there are several
    after_first: str
    before_middle: str
    after_middle: str
    before_last: str
    after_last: str

    def prompt(self, questions: int) -> str:
        """What Ollama will make of `go`, for a conversation with that many turns of the user."""
        if questions == 1:
            return self.before_only + _USER + self.after_only
        middle = (_REPLY + self.before_middle + _USER + self.after_middle) * (questions - 2)
        first, last = self.before_first + _USER + self.after_first, self.before_last + _USER + self.after_last
        return first + middle + _REPLY + last

    def go(self) -> str:
        only, first, middle, last = (
            _literal(before) + "{{ .Content }}" + _literal(after)
            for before, after in zip(self[::2], self[1::2], strict=True)
        )
        return (
            "{{ $first := true }}{{ range $i, $_ := .Messages }}{{ $last := eq (len (slice $.Messages $i)) 1 }}"
            '{{ if eq .Role "assistant" }}{{ .Content }}{{ else if eq .Role "user" }}'
            "{{ if and $first $last }}" + only + "{{ else if $first }}" + first + "{{ else if $last }}" + last
        ) + ("{{ else }}" + middle + "{{ end }}{{ $first = false }}{{ end }}{{ end }}")


def modelfile(file: str, tokenizer: Any, stop_tokens: Sequence[str], is_chat: bool) -> str:
    template = _chat_template(tokenizer) if is_chat else "{{ .Prompt }}"
    stops = "".join(f'PARAMETER stop """{token}"""\n' for token in stop_tokens)
    return f'FROM ./{file}\nTEMPLATE """{template}"""\n{stops}'


def _chat_template(tokenizer: Any) -> str:
    plain = _texts(tokenizer, has_system=False)
    if plain is None:
        raise ValueError("The chat template refuses a plain conversation, so Ollama cannot use it. Use --to gguf.")
    if (with_system := _texts(tokenizer, has_system=True)) is None:
        # As in training, the system turn then opens the user's first turn.
        opening = f"{_SYSTEM}\n\n"
        with_system = plain._replace(before_only=plain.before_only + opening, before_first=plain.before_first + opening)
    return "{{ if .System }}" + with_system.go() + "{{ else }}" + plain.go() + "{{ end }}"


def _texts(tokenizer: Any, has_system: bool) -> _Texts | None:
    """None if the template has no place for such a conversation."""
    prompts = [_prompt(tokenizer, has_system, questions) for questions in range(1, _CHECKED_QUESTIONS + 1)]
    only, several = (re.split(f"{_USER}|{_REPLY}", prompts[index]) for index in (0, 2))
    if (len(only), len(several)) != (2, 6) or (has_system and _SYSTEM not in prompts[0]):
        return None
    texts = _Texts(*only, *several)
    if differing := [number for number, prompt in enumerate(prompts, start=1) if texts.prompt(number) != prompt]:
        logger.warning(f"After {differing[0]} turns of the user, Ollama's prompt differs from the one in training.")
    return texts


def _prompt(tokenizer: Any, has_system: bool, questions: int) -> str:
    turns = [("system", _SYSTEM)] * has_system + ([("user", _USER), ("assistant", _REPLY)] * questions)[:-1]
    messages = [{"role": role, "content": content} for role, content in turns]
    try:
        text: str = tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=True)
    except Exception:  # a template is a program, and can fail in any way
        return ""
    adds_start = tokenizer.bos_token_id is not None and tokenizer("a")["input_ids"][0] == tokenizer.bos_token_id
    return text.removeprefix(tokenizer.bos_token) if adds_start else text  # Ollama then adds it too


def _literal(text: str) -> str:
    """Go would read a brace as the start of an action, and three quotes would end the Modelfile's string."""
    parts = [
        re.sub(r'\{|"(?="")|\r', lambda found: f'{{{{ "\\x{ord(found[0]):02x}" }}}}', part)
        for part in text.split(_SYSTEM)
    ]
    return "{{ $.System }}".join(parts)
