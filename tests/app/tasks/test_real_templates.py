"""On TRL's templates, a reply is learned after the prompt that the saved tokenizer gives, through its stop token."""

import importlib.util
import json
import re
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from types import SimpleNamespace

import pytest
import transformers as hf
from tokenizers import Tokenizer

from flora_hf.app.files.request import Record
from flora_hf.app.tasks.chat.task import Chat
from flora_hf.app.tasks.examples import Tally
from tests import toy_chat

TRL = importlib.util.find_spec("trl")
SHIPPED = sorted((Path(TRL.origin).parent / "chat_templates").glob("*.jinja")) if TRL else []
FILES = [file for file in SHIPPED if not file.stem.endswith("_training")]  # those are TRL's patches, not a model's
CONFIG = hf.LlamaConfig()

TAG = re.compile(r"<[|｜/]?\w[\w▁|｜:]*>|\[/?[A-Z_]{4,}\]")
# The tokens that end a model's turn, by its family's documented format. A model's end-of-text token is the first that
# its template has. Any other stop token must be one of these too, or one with which the model asks for the next turn.
ENDS = """<|return|> <|content_model_end_sampling|> <|END_OF_TURN_TOKEN|> <|eot|> <|eot_id|> <|im_end|> <turn|>
<end_of_turn> <end_of_utterance> <｜end▁of▁sentence｜> </assistant> </s> <|end|>""".split()  # noqa: SIM905
HANDOVERS = {"<|call|>", "<|eom_id|>", "<|tool_response>", "<|user|>", "<|observation|>"}
BLOCKS = {"<think>": "</think>", "<|channel>": "<channel|>", "[THINK]": "[/THINK]"}
EMPTY_BLOCK = re.compile(r"(<think>\s*)?</think>\s*|<\|channel>thought\n<channel\|>")

PARAMETERS = {"type": "object", "properties": {"city": {"type": "string", "description": "Where"}}}
TOOLS = [{"type": "function", "function": {"name": "weather", "description": "Forecasts", "parameters": PARAMETERS}}]


def rounds(count, reasons=False):
    turns = []
    for n in range(count):
        reply = {"role": "assistant", "content": f"Answer{n}."} | ({"reasoning_content": f"Why{n}."} if reasons else {})
        turns += [{"role": "user", "content": f"Question{n}?"}, reply]
    return turns


def with_call(reasons=False):
    question, reply, *more = rounds(2, reasons)
    call = {"id": "abcde1234", "type": "function", "function": {"name": "weather", "arguments": {"city": "Oslo"}}}
    calling = {"role": "assistant", "content": "", "tool_calls": [call]}
    result = {"role": "tool", "content": "Sunny", "tool_call_id": "abcde1234", "name": "weather"}
    return [question, calling | ({"reasoning_content": "Look."} if reasons else {}), result, reply, *more]


def without_reasoning(turns):
    return [{key: value for key, value in turn.items() if key != "reasoning_content"} for turn in turns]


def reasoning_as_text(turns):
    return [
        plain | {"content": f"<think>\n{turn['reasoning_content']}\n</think>\n\n{turn['content']}"}
        if "reasoning_content" in turn
        else turn
        for turn, plain in zip(turns, without_reasoning(turns), strict=True)
    ]


def tokenizer_for(template):
    core = Tokenizer.from_str(toy_chat.core_tokenizer())
    end = next((token for token in ENDS[:-1] if token in template), "</s>")
    core.add_special_tokens(["<s>", end])
    core.add_tokens(sorted({*TAG.findall(template)} - {end}))
    made = hf.PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", eos_token=end)
    made.chat_template = template
    return made


class Trained:
    """What a run on some rows would learn and save."""

    def __init__(self, template, rows, monkeypatch, **options):
        self.tokenizer, self.rendered = tokenizer_for(template), {}
        task = Chat(
            Chat.Options(max_length=10**4, **options), self.tokenizer, hf.LlamaConfig(max_position_embeddings=10**4)
        )

        def load(*_):
            parsed = [task.row_of(Record(row, "here")) for row in rows]
            self.examples = [list(task.examples([row], Tally())) for row in parsed]
            return {}

        monkeypatch.setattr("flora_hf.app.tasks.data.load_splits", load)  # the cache would take most of the time
        task.load_splits(["train"], 0)
        generation = SimpleNamespace(eos_token_id=self.tokenizer.eos_token_id)
        task.adapt(SimpleNamespace(generation_config=generation, config=CONFIG))
        self.stops = {*(ids if isinstance(ids := generation.eos_token_id, list) else [ids])}

    def replies(self, row):
        """Yield the tokens before each learned part, and its own."""
        for example in self.examples[row]:
            position = 0
            for is_learned, labels in groupby(example.labels, key=lambda label: label != -100):
                labels = list(labels)
                if is_learned:
                    assert labels[:-1] == example.input_ids[position : position + len(labels) - 1]
                    yield example.input_ids[:position], labels
                position += len(labels)

    def render(self, turns, tools, **options):
        if (key := repr((turns, tools, options))) not in self.rendered:
            self.rendered[key] = ""
            with suppress(Exception):
                self.rendered[key] = self.tokenizer.apply_chat_template(turns, tools, tokenize=False, **options)
        return self.rendered[key]

    def spellings(self, turns, tools):
        """Yield the ways to pass a conversation: as it is, and in the manual's forms for what a template lacks."""

        def quoted(turn):
            calls = [
                call | {"function": {"name": "weather", "arguments": '{"city": "Oslo"}'}} for call in turn["tool_calls"]
            ]
            return turn | {"tool_calls": calls}

        def as_text(turn):
            if turn["role"] == "tool":
                return {"role": "user", "content": f"<tool_response>\n{turn['content']}\n</tool_response>"}
            if "tool_calls" not in turn:
                return turn
            call = f"<tool_call>\n{json.dumps(turn['tool_calls'][0]['function'])}\n</tool_call>"
            return {key: value for key, value in turn.items() if key != "tool_calls"} | {"content": call}

        if tools:
            complete = with_call()
            if "Forecasts" not in self.render(rounds(1), tools):
                listed = {"role": "system", "content": f"You can call these tools:\n{json.dumps(tools[0])}"}
                turns, tools = [listed, *turns], None
            for change in (dict, lambda turn: quoted(turn) if "tool_calls" in turn else turn, as_text):
                if all(text in self.render([*map(change, complete)], tools) for text in ("Oslo", "Sunny")):
                    turns = [*map(change, turns)]
                    break
        if turns[0]["role"] == "system" and "Brief" not in self.render([SYSTEM, turns[1]], None):
            turns = [{"role": "user", "content": f"{turns[0]['content']}\n\n{turns[1]['content']}"}, *turns[2:]]
        yield turns, tools
        yield reasoning_as_text(turns), tools
        yield [{key.replace("reasoning_content", "thinking"): turn[key] for key in turn} for turn in turns], tools

    def check(self, row, turns, tools=None, keeps_empty_blocks=False):
        ends = [index + 1 for index, turn in enumerate(turns) if turn["role"] == "assistant"]
        for end, (before, learned) in zip(ends, self.replies(row), strict=True):
            reply, ours, text = turns[end - 1], self.tokenizer.decode(before), self.tokenizer.decode(learned)
            forms = list(self.spellings(turns[:end], tools))
            prompts = [self.render(said[:-1], listed, add_generation_prompt=True) for said, listed in forms]
            if keeps_empty_blocks and ours not in prompts:
                last = f"Question{end // 2 - 1}?"
                assert ours.partition(last)[2] == prompts[0].partition(last)[2]
                assert EMPTY_BLOCK.sub("", ours) == EMPTY_BLOCK.sub("", prompts[0])
            else:
                assert ours in prompts
                assert before == self.tokenizer.encode(ours, add_special_tokens=False)

            assert [token in self.stops for token in learned] == [False] * (len(learned) - 1) + [True]
            answer, reasoning = reply["content"] or "Oslo", reply.get("reasoning_content")
            assert text.count(answer) == 1
            assert re.findall(r"Why\d\.|Look\.", text.partition(answer)[0]) == [reasoning] * bool(reasoning)
            assert not re.search(r"Why|Look|Question|Sunny", text.partition(answer)[2])
            own_turn = re.split(r"Question\d|Sunny|<\|turn>", ours)[-1] + text.partition(answer)[0]
            for opening, closing in BLOCKS.items():
                assert own_turn.count(opening) <= own_turn.count(closing) <= 1
                assert not reasoning or closing not in own_turn.partition(reasoning)[0]

            finished = self.render(*forms[0])
            rest = finished[len(ours) :]
            if finished.startswith(ours) and (reasoning or "</think>" * ours.rstrip().endswith("<think>")) in rest:
                assert rest.startswith(self.tokenizer.decode(learned[:-1]))  # the template's own form


SYSTEM = {"role": "system", "content": "Brief"}


def check_plain(template, monkeypatch):
    cases = [(rounds(1), None), ([SYSTEM, *rounds(2)], None), (with_call(), TOOLS), (rounds(2, True), None)]
    rows = [{"messages": turns, "tools": tools} for turns, tools in [*cases, (rounds(4), None)]]
    run = Trained(template, rows, monkeypatch, reasoning="drop")
    for row, (turns, tools) in enumerate(cases):
        run.check(row, without_reasoning(turns), tools)
    run.check(len(cases), rounds(4), keeps_empty_blocks=True)
    return run


def check_reasoning(template, monkeypatch):
    mixed = [*rounds(1), *rounds(2, True)[2:]]
    cases = [(rounds(1, True), None), (rounds(2, True), None), (with_call(True), TOOLS), (mixed, None)]
    rows = [{"messages": turns, "tools": tools} for turns, tools in cases]
    run = Trained(template, [*rows, {"messages": reasoning_as_text(rounds(2, True))}], monkeypatch)
    for row, (turns, tools) in enumerate(cases):
        run.check(row, turns, tools)
    assert [example.input_ids for example in run.examples[-1]] == [example.input_ids for example in run.examples[1]]
    return run


@pytest.mark.mostly_slow
@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_real_template_keeps_the_rule(file, monkeypatch):
    template = file.read_text(encoding="utf-8")
    for check, thinks in ((check_plain, False), (check_reasoning, True)):
        run = check(template, monkeypatch)
        assert {*run.tokenizer.convert_ids_to_tokens(list(run.stops))} <= {*ENDS, *HANDOVERS}
        assert "<|return|>" not in template or run.tokenizer.convert_tokens_to_ids("<|end|>") not in run.stops
        on, off = (
            run.render(rounds(1)[:1], None, add_generation_prompt=True, chat_template=template, enable_thinking=value)
            for value in (True, False)
        )
        assert on == off or run.render(rounds(1)[:1], None, add_generation_prompt=True) == (on if thinks else off)
