"""The typed parts into which the APIs of OpenAI, Anthropic, Mistral and Gemini divide a turn's content."""

from collections.abc import Mapping
from typing import Any

_REASONING_TYPES = ("thinking", "redacted_thinking", "reasoning", "reasoning_text", "summary_text")
# In order of preference: OpenAI gives a summary beside the reasoning itself, or in its place.
_REASONING_KEYS = ("thinking", "reasoning", "text", "content", "summary")


def is_reasoning(part: Any) -> bool:
    return isinstance(part, Mapping) and (part.get("type") in _REASONING_TYPES or part.get("thought") is True)


def reasoning_text(value: Any) -> str:
    """Return the text of a reasoning field, a reasoning part or a list of them. Encrypted reasoning has none."""
    if isinstance(value, Mapping):
        return reasoning_text(next((value[key] for key in _REASONING_KEYS if value.get(key)), None))
    if isinstance(value, list):
        # Plain text parts are pieces of one text, as Mistral streams them. Other items are steps or paragraphs.
        are_pieces = all(isinstance(item, Mapping) and item.get("type", "text") == "text" for item in value)
        return ("" if are_pieces else "\n").join(filter(None, map(reasoning_text, value)))
    return "" if value is None or isinstance(value, bool) else str(value)
