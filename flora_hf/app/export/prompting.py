"""How the trained model is prompted and where it stops, which every program that serves it must reproduce."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

from transformers import GenerationConfig

from flora_hf.app.export.image_prompts import ImagePrompt
from flora_hf.app.export.rows import Rows
from flora_hf.app.tasks.batches import IGNORED
from flora_hf.app.tasks.chat.fallbacks import Fallbacks
from flora_hf.app.tasks.chat.mode import ThinkingMode
from flora_hf.app.tasks.chat.reasoning import ReasoningFormat
from flora_hf.app.tasks.chat.stops import eos_ids
from flora_hf.app.tasks.chat.template import QUESTION, REPLY, Template, after
from flora_hf.app.tasks.chat.turns import Conversation, Turn

CHECKED_ROWS = 3
REPLY_TOKENS = 24  # Ollama breaks off a reply, without a result, once a token has repeated 30 times
_LEAST_CONTEXT = 1024
_SERVERS_IMAGE = 4096  # tokens that a server may give an image, whatever it had in training
_SAMPLED_ROWS = 256  # of each run, to find the tags in its replies


class Probe(NamedTuple):
    """A conversation to send. The export fails if the prompt of one that `is_required` differs."""

    title: str
    conversation: Conversation
    is_required: bool


def probe_tool(name: str) -> dict[str, Any]:
    properties = {key: {"type": "string", "description": f'A "{key}", or: none.'} for key in ("place", "time")}
    parameters = {"type": "object", "properties": properties, "required": ["place"]}
    return {"type": "function", "function": {"name": name, "description": "Looks it up.", "parameters": parameters}}


def calling(name: str, arguments: dict[str, str], count: int = 1, text: str = "") -> Turn:
    function = {"name": name, "arguments": arguments}
    calls = [{"type": "function", "id": f"call0000{number}", "function": function} for number in range(count)]
    return {"role": "assistant", "content": text, "tool_calls": calls}


class Prompting:
    """`runs` are the rows of the runs that made the model, as far as they are known, and the last is the latest.

    Attributes:
        stops: The ids that end a reply. The first is the one that the chat template writes.
        tags: The ids of special tokens that the replies hold as a part of their text.
        sampling: The settings with which transformers samples, under its names.
        thinks: Whether a chat model reasons before it replies, unless it is told otherwise.
        has_tools: Whether a chat model's rows list tools. It `takes_tools` also if only its template does.
    """

    def __init__(
        self, tokenizer: Any, generation: Any, is_chat: bool, system: str | None, runs: Sequence[Rows]
    ) -> None:
        self.tokenizer, self.system, self.runs = tokenizer, system, runs
        self.is_chat, self.sampling = is_chat and bool(tokenizer.chat_template), _sampling(generation)
        self.stops = eos_ids(generation) or eos_ids(tokenizer)
        examples = [example for rows in runs for example in rows.first_examples(_SAMPLED_ROWS)]
        learned = {token for example in examples for token in _reply(example)}
        special = {id: one.content for id, one in tokenizer.added_tokens_decoder.items() if one.special}
        tags = {id for id in learned & special.keys() if special[id] not in str(tokenizer.chat_template)}
        tags |= {id for id, text in special.items() if any(text in rows.new_tokens for rows in runs)}
        self.tags = tags - {*self.stops, tokenizer.bos_token_id, tokenizer.eos_token_id, tokenizer.unk_token_id}
        first = examples[-1]["input_ids"] if examples else tokenizer("a")["input_ids"]
        if self.is_chat:
            self.template = template = Template(tokenizer, None)
            self.fallbacks, self.mode = Fallbacks(template), ThinkingMode(template, {})
            self.reasoning = ReasoningFormat(template, self.fallbacks, **self.mode.on)
            ending = after(template.probe([QUESTION, REPLY]), REPLY)
            self.stops.sort(key=lambda id: tokenizer.convert_ids_to_tokens(id) not in ending)
            prompt = self.prompt(Conversation([QUESTION]))
            has_learned_it = any(self.reasoning.tags[1] in self.decode(_reply(example)) for example in examples)
            is_on = bool(self.mode.on) or self.reasoning.is_opened(prompt) or has_learned_it
            self.thinks, first = is_on and not self.mode.is_off, self.encode(prompt)
            self._conversations = [one for rows in runs for one in rows.conversations(_SAMPLED_ROWS)]
            self.has_tools = any(tools for _, tools in self._conversations)
            self.takes_tools = self.has_tools or self.fallbacks.shows_tools
        self.starts_with_bos = first[0] == tokenizer.bos_token_id

    def encode(self, text: str) -> list[int]:
        return self.tokenizer(text, add_special_tokens=False)["input_ids"]

    def decode(self, ids: Sequence[int]) -> str:
        return self.tokenizer.decode(ids, clean_up_tokenization_spaces=False)

    def render(self, conversation: Conversation, **variables: Any) -> str:
        """The prompt as training writes it, or an empty text if the template refuses the conversation."""
        turns, tools = self.fallbacks.apply(conversation, set())
        return self.template.probe(turns, tools, True, **variables)

    def prompt(self, conversation: Conversation) -> str:
        """As `render`, with the run's system prompt if the conversation has none."""
        turns = conversation.turns
        if self.system is not None and turns[0]["role"] != "system":
            turns = [{"role": "system", "content": self.system}, *turns]
        return self.render(conversation._replace(turns=turns))

    @cached_property
    def probes(self) -> list[Probe]:
        """Some of the run's prompts, without its system prompt, and each other kind of conversation."""
        return [probe for probe in self._probes() if self.prompt(probe.conversation)] if self.is_chat else []

    def _probes(self) -> Iterator[Probe]:
        own = self._conversations
        for turns, tools in own[:: max(1, len(own) // CHECKED_ROWS)][:CHECKED_ROWS]:
            asked = turns[: next((at for at, turn in enumerate(turns) if turn["role"] == "assistant"), None)]
            sent = [{"role": turn["role"], "content": turn["content"]} for turn in asked]
            if sent[:1] == [{"role": "system", "content": self.system}]:
                del sent[0]
            # Servers reorder and drop keys of a tool's schema, whatever the template is.
            yield from [Probe("a row of the run", Conversation(sent, tools), not tools)] if sent else []
        question, reply = {"role": "user", "content": "Hello!"}, {"role": "assistant", "content": "Hi."}
        yield Probe("a question", Conversation([question]), True)
        yield Probe("a system turn", Conversation([{"role": "system", "content": "Be brief."}, question]), False)
        yield Probe("several turns", Conversation([question, reply, question, reply, question]), False)
        if self.takes_tools:
            tools, call = [probe_tool("weather"), probe_tool("news")], calling("weather", {"place": "Oslo"})
            result = {"role": "tool", "name": "weather", "tool_call_id": call["tool_calls"][0]["id"], "content": "Rain"}
            yield Probe("tools", Conversation([question], tools), self.has_tools)
            yield Probe("a tool's result", Conversation([question, call, result], tools), False)

    @cached_property
    def starts(self) -> dict[str, bool]:
        """Texts to continue, and whether each is a prompt. A row without its last token shows that a reply stops."""
        prompts = [self.prompt(probe.conversation) for probe in self.probes[:CHECKED_ROWS]]
        ends = [
            example["input_ids"][:-1][: max(1, rows.max_length - 2 * REPLY_TOKENS)]
            for rows in self.runs[-1:]
            for example in rows.first_examples(CHECKED_ROWS)
            if not example.get("images")
        ]
        texts = dict.fromkeys(prompts, True) | dict.fromkeys(map(self.decode, ends), not self.is_chat)
        return texts or {(self.tokenizer.bos_token if self.starts_with_bos else "") + "Once upon a": True}

    @cached_property
    def image_prompts(self) -> list[ImagePrompt]:
        """Some of the latest run that had images."""
        found = (prompt for rows in reversed(self.runs) for prompt in rows.image_prompts())
        return [*islice(found, CHECKED_ROWS)]

    @property
    def context(self) -> int:
        """The tokens that a server needs room for, to run the probes and the held-out rows."""
        texts = *self.starts, *(self.prompt(probe.conversation) for probe in self.probes)
        lengths = *(len(self.encode(text)) for text in texts), *(rows.max_length for rows in self.runs)
        with_images = (len(one.ids) + _SERVERS_IMAGE * len(one.images.by_row[0]) for one in self.image_prompts)
        return max(_LEAST_CONTEXT, *lengths, *with_images) + 2 * REPLY_TOKENS


def _reply(example: dict[str, Any]) -> list[int]:
    return [token for token in example["labels"] if token != IGNORED]


def _sampling(config: GenerationConfig) -> dict[str, float]:
    """A server has defaults of its own, such as a repetition penalty, so each setting is named."""
    defaults = {"temperature": 1.0, "top_k": 50, "top_p": 1.0, "min_p": 0.0, "repetition_penalty": 1.0}
    own = {name: value for name in defaults if (value := getattr(config, name, None)) is not None}
    return defaults | own | ({} if config.do_sample else {"temperature": 0.0})
