"""A model's chat template: which one, how it opens and ends a reply, and what it cannot show."""

import itertools
import json
import re
from pathlib import Path
from typing import Any

from flora_hf.app.tasks.chat.turns import Conversation, Turn, read_tools, read_turns
from flora_hf.messages import logger

# It uses only plain words and the end-of-text token, so the model needs no new embedding.
DEFAULT_TEMPLATE = (
    "{% for message in messages %}"
    "{{ '### ' + message.role | capitalize + ':\\n' + message.content }}"
    "{{ (eos_token if message.role == 'assistant' else '') + '\\n\\n' }}"
    "{% endfor %}"
    "{% if add_generation_prompt %}{{ '### Assistant:\\n' }}{% endif %}"
)
_QUESTION: Turn = {"role": "user", "content": "ProbeQuestion"}
_REPLY: Turn = {"role": "assistant", "content": "ProbeReply"}
_FOLLOW_UP: Turn = {"role": "user", "content": "ProbeSequel"}
_TAG = re.compile(r"\s*(<[^\s<>]+>)")
_ADVICE = "Pass another with --chat_template FILE, or --chat_template default."


def install_template(tokenizer: Any, choice: str | None) -> None:
    """Leave the tokenizer with the template to train with, so that it is saved with it."""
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


class Template:
    """A chat template. Its behaviour is found by rendering small conversations, so no list of models is needed."""

    def __init__(self, tokenizer: Any, stop_ids: list[int]) -> None:
        self.tokenizer = tokenizer
        try:
            self.opening = self._find_opening()
            self.closings, self.final_closing = self._find_closings()
            plain = self.render([_QUESTION, _REPLY, _FOLLOW_UP])
        except ValueError as error:
            raise ValueError(f"The chat template cannot be used: {error} {_ADVICE}") from None
        self.stops = {*self.closings, *tokenizer.convert_ids_to_tokens(stop_ids)} - {None}
        special = {token.content for token in tokenizer.added_tokens_decoder.values() if token.special}
        own = {tokenizer.bos_token, tokenizer.eos_token, tokenizer.pad_token} & special
        self.control_tokens = self.stops | own | {token for token in special if token in plain}

        system = {"role": "system", "content": "ProbeSystem"}
        self.shows_system = self._shows("ProbeSystem", [system, _QUESTION, _REPLY])
        tool = {"name": "probe_tool", "description": "ProbeTool", "parameters": {"type": "object", "properties": {}}}
        tools = read_tools([tool])
        call = {"role": "assistant", "tool_calls": [{"name": "probe_tool", "arguments": {"text": "ProbeArgument"}}]}
        exchange = read_turns([_QUESTION, call, {"role": "tool", "content": "ProbeResult"}, _REPLY])
        self.shows_tools = self._shows("ProbeTool", [_QUESTION, _REPLY], tools)
        self.shows_calls, self.quotes_arguments = (
            all(self._shows(text, turns, tools) for text in ("ProbeArgument", "ProbeResult"))
            for turns in (exchange, _with_quoted_arguments(exchange))
        )

    def render(self, turns: list[Turn], tools: Any = None, prompting: bool = False) -> str:
        try:
            return self.tokenizer.apply_chat_template(turns, tools, tokenize=False, add_generation_prompt=prompting)
        except Exception as error:  # a template is a program, and fails in any way
            raise ValueError(f"the template failed with {type(error).__name__}: {str(error).rstrip('.')}.") from error

    def fitted(self, conversation: Conversation, notes: set[str]) -> Conversation:
        """Rewrite as plain text whatever the template would drop or refuse, and say so in `notes`."""
        turns, tools = conversation
        if tools and not self.shows_tools:
            notes.add("The chat template has no place for tools, so they are listed in the system turn, as JSON.")
            turns, tools = _with_tools_as_text(turns, tools), None
        if not self.shows_calls and self.quotes_arguments:
            turns = _with_quoted_arguments(turns)
        elif not self.shows_calls and any(turn["role"] == "tool" or turn.get("tool_calls") for turn in turns):
            notes.add(
                "The chat template has no place for tool calls, so they are written as JSON between <tool_call> tags, "
                "and their results as user turns between <tool_response> tags."
            )
            turns = _with_calls_as_text(turns)
        if not self.shows_system and any(turn["role"] == "system" for turn in turns):
            notes.add("The chat template has no place for a system turn, so its text opens the next user turn.")
            turns = _without_system(turns)
        return Conversation(turns, tools)

    def _shows(self, text: str, turns: list[Turn], tools: Any = None) -> bool:
        try:
            return text in self.render(turns, tools)
        except ValueError:
            return False

    def _after(self, turn: Turn, turns: list[Turn], prompting: bool = False) -> str:
        _, found, rest = self.render(turns, prompting=prompting).rpartition(turn["content"])
        if not found:
            raise ValueError(f"it does not show the text of {turn['role']} turns.")
        return rest

    def _find_opening(self) -> str:
        """Return what the template writes before a reply. Mistral's templates write nothing."""
        closed, prompted = (self._after(_QUESTION, [_QUESTION], prompting) for prompting in (False, True))
        between = self._after(_QUESTION, [_QUESTION, _REPLY, _FOLLOW_UP]).partition(_REPLY["content"])[0]
        self._after(_REPLY, [_QUESTION, _REPLY, _FOLLOW_UP])
        shared = shared_length(prompted, between)
        if prompted == closed and between[shared:].strip():
            raise ValueError(f"it ignores add_generation_prompt, so nothing would write {between[shared:]!r}.")
        return between[shared_length(closed, between) : shared]

    def _find_closings(self) -> tuple[list[str], str]:
        """Return the tokens that end a reply, and the one to append if the template leaves the last reply open."""
        last = self._after(_REPLY, [_QUESTION, _REPLY])
        inner = self._after(_REPLY, [_QUESTION, _REPLY, _FOLLOW_UP]).partition(_FOLLOW_UP["content"])[0]
        closing, final = self._first_token(inner), self._first_token(last)
        if closing is None:
            raise ValueError("no token ends a reply, so the model would never stop. Write {{ eos_token }} after it.")
        return list(dict.fromkeys([closing, final or closing])), "" if final else closing

    def _first_token(self, text: str) -> str | None:
        added = [token for token in self.tokenizer.get_added_vocab() if token.strip() and token in text]
        first = min(added, key=lambda token: (text.index(token), -len(token)), default=None)
        if (tag := _TAG.match(text)) and (first is None or text.index(first) > tag.start(1)):
            first = tag[1]  # such as ChatML's, for a model that has never seen it
            self.tokenizer.add_tokens([first], special_tokens=True)
            logger.info(f"The chat template ends a reply with {first}, which is added to the tokenizer.")
        return first


def shared_length(one: str, other: str) -> int:
    """Return the length of the common prefix, which never ends inside a tag: <think> and <table> share nothing."""
    pairs = itertools.takewhile(lambda pair: pair[0] == pair[1], zip(one, other, strict=False))
    shared = "".join(character for character, _ in pairs)
    begun = re.search(r"<[^\s<>]*\Z", shared) if shared != one else None
    return begun.start() if begun else len(shared)


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)


def _joined(*texts: str, gap: str = "\n\n") -> str:
    return gap.join(text for text in texts if text)


def _with_tools_as_text(turns: list[Turn], tools: list[Any]) -> list[Turn]:
    listed = "You can call these tools:\n" + "\n".join(map(_as_json, tools))
    own = turns[0]["role"] == "system"
    return [{"role": "system", "content": _joined(turns[0]["content"] * own, listed)}, *turns[own:]]


def _with_quoted_arguments(turns: list[Turn]) -> list[Turn]:
    """Write the arguments of tool calls as JSON strings, the only form that DeepSeek's templates take."""

    def quoted(call: dict[str, Any]) -> dict[str, Any]:
        return call | {"function": call["function"] | {"arguments": _as_json(call["function"]["arguments"])}}

    return [
        turn | {"tool_calls": [*map(quoted, turn["tool_calls"])]} if "tool_calls" in turn else turn for turn in turns
    ]


def _with_calls_as_text(turns: list[Turn]) -> list[Turn]:
    written: list[Turn] = []
    for previous, turn in zip([{"role": None}, *turns], turns, strict=False):
        if turn["role"] == "tool":
            earlier = written.pop()["content"] if previous["role"] == "tool" else ""
            result = f"<tool_response>\n{turn['content']}\n</tool_response>"
            written.append({"role": "user", "content": _joined(earlier, result, gap="\n")})
        else:
            calls = [f"<tool_call>\n{_as_json(call['function'])}\n</tool_call>" for call in turn.get("tool_calls", [])]
            rest = {key: value for key, value in turn.items() if key != "tool_calls"}
            written.append(rest | {"content": _joined(turn["content"], *calls, gap="\n")})
    return written


def _without_system(turns: list[Turn]) -> list[Turn]:
    written: list[Turn] = []
    for previous, turn in zip([{"role": None}, *turns], turns, strict=False):
        if turn["role"] in ("system", "user"):
            earlier = written.pop()["content"] if previous["role"] == "system" else ""
            turn = {"role": "user", "content": _joined(earlier, turn["content"])}
        written.append(turn)
    return written
