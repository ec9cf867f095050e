"""The choices of a multiple-choice question, as lines of its prompt."""

import re
from collections.abc import Mapping
from string import ascii_uppercase
from typing import Any

from flora_hf.app.files.cells import structured
from flora_hf.app.tasks.chat.parts import read_text


def choices_text(cell: Any, question: str, answer: str) -> str:
    """Return a line for each choice, or nothing if `cell` holds no choices or the question already lists them."""
    value = structured(cell, "the choices")
    if isinstance(value, str):
        return "" if value.strip() in question else value
    labels, texts = _labels_and_texts(value)
    lettered = list(zip(ascii_uppercase, texts, strict=False))
    has_letters = all(re.match(rf"\W?{letter}\s?[.):]", text, re.IGNORECASE) for letter, text in lettered)
    # A number as the answer may count from 0 or from 1, so labels of our own could contradict it.
    if not (labels or has_letters or answer.strip().isdecimal() or len(texts) > len(lettered)):
        labels = [letter for letter, _ in lettered]
    lines = [f"{label}. {text}" for label, text in zip(labels, texts, strict=True)] if labels else texts
    is_listed = (labels or has_letters) and all(_words(line) in _words(question) for line in lines)
    return "" if is_listed else "\n".join(lines)


def _words(text: str) -> str:
    """Drop the punctuation that may follow a label, so that `(A) red` matches `A. red`."""
    return re.sub(r"[\s().:]+", " ", f" {text} ")


def _labels_and_texts(value: Any) -> tuple[list[str], list[str]]:
    match value:
        case {"label": list(labels), "text": list(texts)} if len(labels) == len(texts):  # as ARC stores them
            value = dict(zip(labels, texts, strict=True))
        case [{"label": _, "text": _}, *_] | [{"key": _, "value": _}, *_] if all(type(item) is dict for item in value):
            value = {item.get("label", item.get("key")): item.get("text", item.get("value")) for item in value}
    if isinstance(value, Mapping) and all(len(str(label)) <= 2 for label in value):
        filled = {str(label): text for label, choice in value.items() if (text := read_text(choice)).strip()}
        return list(filled), list(filled.values())
    if isinstance(value, list) and not any(isinstance(item, Mapping) for item in value):
        return [], list(map(read_text, value))
    return [], []  # such as the `choices` of an API's response, or `options` for sampling
