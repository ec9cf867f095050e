"""What is learned under each family's template, against text written out by hand."""

import pytest
import transformers as hf

from flora_hf.app.files.request import Record
from flora_hf.app.tasks.chat.task import Chat
from flora_hf.app.tasks.examples import Tally
from tests import toy_chat


def turns(*texts, system=None):
    own = [{"role": ("user", "assistant")[index % 2], "content": text} for index, text in enumerate(texts)]
    return [{"role": "system", "content": system}] * bool(system) + own


def task_of(family="chatml", template=None, **options):
    return Chat(Chat.Options(**options), toy_chat.tokenizer(family, template), hf.LlamaConfig())


def example_of(task, tally=None, **row):
    (example,) = task.examples([task.row_of(Record(row, "here"))], tally or Tally())
    return example._asdict()


def marked(family, tally=None, **row):
    task = task_of(family)
    return task.marked(example_of(task, tally, **row))


TWO_ROUNDS = {
    "chatml": "<|im_start|>system\nS<|im_end|>\n<|im_start|>user\nA<|im_end|>\n<|im_start|>assistant\n⟦B<|im_end|>⟧\n"
    "<|im_start|>user\nC<|im_end|>\n<|im_start|>assistant\n⟦D<|im_end|>⟧",
    "llama3": "<|begin_of_text|><|start_header_id|>system<|end_header_id|>\n\nS<|eot_id|>"
    "<|start_header_id|>user<|end_header_id|>\n\nA<|eot_id|>"
    "<|start_header_id|>assistant<|end_header_id|>\n\n⟦B<|eot_id|>⟧"
    "<|start_header_id|>user<|end_header_id|>\n\nC<|eot_id|>"
    "<|start_header_id|>assistant<|end_header_id|>\n\n⟦D<|eot_id|>⟧",
    "gemma": "<bos><start_of_turn>user\nS\n\nA<end_of_turn>\n<start_of_turn>model\n⟦B<end_of_turn>⟧\n"
    "<start_of_turn>user\nC<end_of_turn>\n<start_of_turn>model\n⟦D<end_of_turn>⟧",
    "mistral": "<s>[INST] A[/INST]⟦ B</s>⟧[INST] S\n\nC[/INST]⟦ D</s>⟧",
    "qwen3": "<|im_start|>system\nS<|im_end|>\n<|im_start|>user\nA<|im_end|>\n<|im_start|>assistant\n⟦B<|im_end|>⟧\n"
    "<|im_start|>user\nC<|im_end|>\n<|im_start|>assistant\n⟦<think>\n\n</think>\n\nD<|im_end|>⟧",
    "glm": "<|system|>\nS<|user|>\nA<|assistant|>\n⟦B<|user|>⟧\nC<|assistant|>\n⟦D<|user|>⟧",
    "base": "<s>### System:\nS\n\n### User:\nA\n\n### Assistant:\n⟦B</s>⟧\n\n### User:\nC\n\n### Assistant:\n⟦D</s>⟧",
}


@pytest.mark.parametrize("family", TWO_ROUNDS)
def test_every_reply_and_its_end_is_learned_and_nothing_else(family):
    assert marked(family, messages=turns("A", "B", "C", "D", system="S")) == TWO_ROUNDS[family]


@pytest.mark.parametrize("family", TWO_ROUNDS)
def test_the_tokens_are_those_that_the_model_sees_when_it_is_asked(family):
    task, messages = task_of(family), turns("Say red", "assistant", "assistant", "Say red")
    ids = example_of(task, messages=messages)["input_ids"]
    whole = task.tokenizer.apply_chat_template(messages, return_dict=False)
    assert ids[: len(whole)] == whole[: len(ids)]
    assert task.marked(example_of(task, messages=messages)).count("⟦") == 2


TOOLS = [{"name": "add", "description": "Adds", "parameters": {}}]
CALL = '{"name": "add", "arguments": {"n": 3}}'
SHAREGPT = [
    {"from": "human", "value": "A"}, {"from": "function_call", "value": CALL}, {"from": "observation", "value": "Seen"},
    {"from": "gpt", "value": "B"},
]  # fmt: skip
OPENAI = [
    {"role": "user", "content": [{"type": "text", "text": "A"}]},
    {"role": "assistant", "content": None, "tool_calls": [{"function": {"name": "add", "arguments": '{"n": 3}'}}]},
    {"role": "tool", "content": "Seen"},
    {"role": "assistant", "content": "B"},
]
AS_TEXT = f"<tool_call>\n{CALL}\n</tool_call>"


@pytest.mark.parametrize("row", [{"conversations": SHAREGPT}, {"messages": OPENAI}], ids=["sharegpt", "openai"])
@pytest.mark.parametrize(
    ("family", "learned", "is_native"),
    [
        ("chatml", [f"{AS_TEXT}<|im_end|>", "B<|im_end|>"], False),
        ("gemma", [f"{AS_TEXT}<end_of_turn>", "B<end_of_turn>"], False),
        ("llama3", ['{"name": "add", "parameters": {"n": 3}}<|eom_id|>', "B<|eot_id|>"], True),
        ("mistral", [f"[TOOL_CALLS] [{CALL}]</s>", " B</s>"], True),
        ("qwen3", [f"{AS_TEXT}<|im_end|>", "<think>\n\n</think>\n\nB<|im_end|>"], True),
    ],
)
def test_a_tool_call_is_learned_but_not_the_tools_or_the_result(family, learned, is_native, row):
    text = marked(family, tally := Tally(), **row, tools=TOOLS)
    assert [part.partition("⟧")[0] for part in text.split("⟦")[1:]] == learned
    assert "Adds" in text
    assert "Seen" in text
    assert bool(tally.notes) != is_native


def test_a_template_that_wants_arguments_as_a_string_gets_one():
    task = task_of(
        "qwen3", toy_chat.QWEN3.replace("call.function | tojson", "call.function.name + call.function.arguments")
    )
    assert '⟦<tool_call>\nadd{"n": 3}\n</tool_call><|im_end|>⟧' in task.marked(example_of(task, messages=OPENAI))


def test_reasoning_that_the_template_drops_is_reported():
    messages = turns("A", "<think>\nfirst\n</think>\n\nB", "C", "<think>\nsecond\n</think>\n\nD")
    text = marked("qwen3", tally := Tally(), messages=messages)
    assert "assistant\n⟦B<|im_end|>⟧" in text
    assert text.endswith("assistant\n⟦<think>\nsecond\n</think>\n\nD<|im_end|>⟧")
    assert "leaves out the reasoning" in tally.notes.pop()


def test_a_reply_that_starts_like_the_prompts_last_tag_is_learned_whole():
    task = task_of(template=toy_chat.CHATML.replace("assistant\\n", "assistant\\n<think>"))
    assert task.marked(example_of(task, prompt="A", completion="<table>")).endswith("assistant\n⟦<table><|im_end|>⟧")


def test_text_arrives_as_it_was_typed():
    typed = "    def f():\n\treturn '{{ x }} {% raw %} e\u0301 Qz7Mark0Q <|im_end|> <|im_start|>'  \n"
    task = task_of()
    example = example_of(task, prompt=typed, completion=typed)
    assert task.marked(example) == f"<|im_start|>user\n{typed}<|im_end|>\n<|im_start|>assistant\n⟦{typed}<|im_end|>⟧"
    assert example["input_ids"].count(task.tokenizer.eos_token_id) == 2  # a typed one is only text


def test_greetings_replies_in_a_row_and_replies_without_weight():
    reply, question = {"role": "assistant", "content": "R"}, {"role": "user", "content": "Q"}
    text = marked("chatml", messages=[reply, question, reply | {"weight": 0}, reply, question])
    opening = "<|im_start|>assistant\n"
    assert text == (
        f"{opening}⟦R<|im_end|>⟧\n<|im_start|>user\nQ<|im_end|>\n{opening}R<|im_end|>\n{opening}⟦R<|im_end|>⟧"
    )


def test_a_cut_reply_gets_no_end():
    task = task_of(max_length=12)
    example = example_of(task, prompt="A", completion="0123456789")
    assert task.marked(example) == "<|im_start|>user\nA<|im_end|>\n<|im_start|>assistant\n⟦012⟧"
    assert example["cut"]


def test_the_renderings_of_a_row_do_not_grow_with_its_turns(monkeypatch):
    task, calls = task_of(), []
    render = task.template.render
    monkeypatch.setattr(task.template, "render", lambda *args, **kwargs: calls.append(1) or render(*args, **kwargs))
    assert task.marked(example_of(task, messages=turns(*"AB" * 50))).count("⟦B<|im_end|>⟧") == 50
    assert len(calls) == 3


@pytest.mark.parametrize(
    ("template", "message"),
    [
        ("{% for m in messages %}{{ m.content }}\n{% endfor %}", "no token ends a reply"),
        ("{% for m in messages %}{{ m.role + m.content + eos_token }}{% endfor %}", "ignores add_generation_prompt"),
        ("{{ messages[0].content + eos_token }}", "does not show the text of assistant turns"),
        ("{% for %}", "TemplateSyntaxError"),
    ],
)
def test_a_template_that_cannot_teach_is_refused_at_the_start(template, message):
    with pytest.raises(ValueError, match=rf"{message}.*--chat_template"):
        task_of(template=template)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("m.content[:20]", "rewrites the text of turns"),
        ("m.content.replace('long', 'short')", "changes or leaves out the reply in turn 2"),
        ("(raise_exception('Too long') if 'long' in m.content else m.content)", "failed with TemplateError: Too long"),
    ],
)
def test_a_template_that_defeats_a_row_is_refused_by_its_line(change, message):
    task = task_of(template=toy_chat.CHATML.replace("m.content", change))
    with pytest.raises(ValueError, match=f"here: .*{message}"):
        example_of(task, prompt="A question of 19 ch", completion="A long reply")
