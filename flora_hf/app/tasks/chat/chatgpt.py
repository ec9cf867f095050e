"""The conversations of a ChatGPT data export, each of which is a tree with a branch for every edit and retry."""

import re
from collections.abc import Mapping
from typing import Any

from flora_hf.app.tasks.chat.parts import reasoning_text
from flora_hf.app.tasks.chat.turns import Turn

# The website draws these as links to sources. It marks names the same way, and shows the second field of each.
_CITATION = re.compile(r" ?(?:\ue200[^\ue201]*\ue201|【[^】]*†[^】]*】)|[\ue203\ue204\ue206]")
_ENTITY = re.compile(r'\ue200entity\ue202\["[^"]*", ?"([^"]*)"[^\ue201]*\ue201')


def read_export(mapping: Any, current_node: Any) -> list[Turn]:
    """Return the turns that the user last saw, up to the first one with an image, on which later replies may depend.

    Hidden messages, such as custom instructions, and the exchanges with ChatGPT's own tools are left out.
    """
    try:
        return _visible_turns(_branch(mapping, current_node))
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"`mapping` is not a tree of messages, as ChatGPT exports it ({error!r}).") from None


def _branch(mapping: Mapping[str, Any], current_node: Any) -> list[Any]:
    """Return the messages from the root to `current_node`, or to the newest message if the export names none."""
    nodes = {key: node for key, node in mapping.items() if node}  # Parquet gives every row the keys of all rows
    leaves = [key for key in reversed(nodes) if not nodes[key].get("children")]
    key = current_node or max(leaves, key=lambda leaf: _time_of(nodes[leaf]), default=None)
    messages = []
    while key:
        node = nodes.pop(key)  # so that a circle ends in an error
        messages.append(node.get("message"))
        key = node.get("parent") if node.get("parent") in mapping else None
    return list(filter(None, reversed(messages)))


def _time_of(node: Mapping[str, Any]) -> float:
    return (node.get("message") or {}).get("create_time") or 0


def _visible_turns(messages: list[Any]) -> list[Turn]:
    turns: list[Turn] = []
    thoughts: list[Any] = []
    for message in messages:
        role, content, notes = message["author"]["role"], message.get("content") or {}, message.get("metadata") or {}
        is_hidden = notes.get("is_visually_hidden_from_conversation") or message.get("weight") == 0
        if is_hidden or role == "tool" or (message.get("recipient") or "all") != "all":
            continue
        thoughts = [] if role == "user" else [*thoughts, *(content.get("thoughts") or [])]
        if content.get("content_type", "text") not in ("text", "multimodal_text"):
            continue
        parts = content.get("parts") or []
        if any(isinstance(part, Mapping) and "image" in part.get("content_type", "") for part in parts):
            break
        # In a spoken conversation, one part has the transcript and the others point to the recording.
        texts = [part.get("text") if isinstance(part, Mapping) else part for part in parts]
        if not (text := "\n".join(filter(None, texts))).strip():
            continue
        if role == "assistant":
            text = _CITATION.sub("", _ENTITY.sub(r"\1", text))
        if turns and turns[-1]["role"] == role:  # many templates need the roles to alternate
            turns[-1]["content"] += f"\n\n{text}"
        else:
            turns.append({"role": role, "content": text})
        turns[-1] |= {
            "reasoning": "\n".join(filter(None, map(reasoning_text, thoughts))),
            "train": _is_complete(message),
        }
    return turns


def _is_complete(message: Mapping[str, Any]) -> bool:
    """A reply that was stopped or cut off would teach the model to end in mid-sentence."""
    ending = ((message.get("metadata") or {}).get("finish_details") or {}).get("type")
    is_partial = message.get("status") in ("in_progress", "finished_partial_completion")
    return not is_partial and ending not in ("interrupted", "max_tokens")
