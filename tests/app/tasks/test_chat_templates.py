"""What is learned under each family's template, against text written out by hand."""

import re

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


def examples_of(task, tally=None, **row):
    return [example._asdict() for example in task.examples([task.row_of(Record(row, "here"))], tally or Tally())]


def example_of(task, tally=None, **row):
    (example,) = examples_of(task, tally, **row)
    return example


def marked(task, tally=None, **row):
    """The examples of a row, with a bar between them."""
    task = task_of(task) if isinstance(task, str) else task
    return " | ".join(map(task.marked, examples_of(task, tally, **row)))


def stops_after_training(task, own):
    model = hf.LlamaForCausalLM(
        hf.LlamaConfig(vocab_size=320, hidden_size=8, num_hidden_layers=0, num_attention_heads=1)
    )
    model.generation_config.eos_token_id = task.tokenizer.convert_tokens_to_ids(own)
    task.adapt(model)
    return task.tokenizer.convert_ids_to_tokens(model.generation_config.eos_token_id)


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
    "mistral": "<s>[INST] S\n\nA[/INST]⟦ B</s>⟧ | <s>[INST] A[/INST] B</s>[INST] S\n\nC[/INST]⟦ D</s>⟧",
    "qwen3": "<|im_start|>system\nS<|im_end|>\n<|im_start|>user\nA<|im_end|>\n<|im_start|>assistant\n"
    "⟦<think>\n\n</think>\n\nB<|im_end|>⟧ | "
    "<|im_start|>system\nS<|im_end|>\n<|im_start|>user\nA<|im_end|>\n<|im_start|>assistant\nB<|im_end|>\n"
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
    ids = examples_of(task, messages=messages)[-1]["input_ids"]
    finished = task.tokenizer.apply_chat_template(messages, return_dict=False)
    assert ids[: len(finished)] == finished[: len(ids)]
    assert marked(task, messages=messages).count("⟦") == 2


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
        ("qwen3", [f"<think>\n\n</think>\n\n{AS_TEXT}<|im_end|>", "<think>\n\n</think>\n\nB<|im_end|>"], True),
    ],
)
def test_a_tool_call_is_learned_but_not_the_tools_or_the_result(family, learned, is_native, row):
    text = marked(family, tally := Tally(), **row, tools=TOOLS)
    assert [part.partition("⟧")[0] for part in text.split("⟦")[1:]] == learned
    assert "Adds" in text
    assert "Seen" in text
    assert any("no place for tool" in note for note in tally.notes) != is_native


def test_a_template_that_wants_arguments_as_a_string_gets_one():
    task = task_of(
        "qwen3", toy_chat.QWEN3.replace("call.function | tojson", "call.function.name + call.function.arguments")
    )
    assert '<tool_call>\nadd{"n": 3}\n</tool_call><|im_end|>⟧' in marked(task, messages=OPENAI)


def learned(task, tally=None, **row):
    return [part.partition("⟧")[0] for part in marked(task, tally, **row).split("⟦")[1:]]


def test_parallel_calls_are_learned_one_at_a_time_where_the_template_takes_one():
    calls = [{"name": name, "arguments": {}} for name in ("first", "second")]
    results = [{"role": "tool", "content": text} for text in ("1", "2")]
    messages = [*turns("A"), {"role": "assistant", "tool_calls": calls}, *results, turns("", "B")[1]]
    text = marked("llama3", messages=messages)
    assert re.findall(r'⟦|first|second|"\d"|B', text) == ["⟦", "first", '"1"', "⟦", "second", '"2"', "⟦", "B"]


def test_replies_whose_reasoning_later_prompts_lose_get_an_example_each_and_one_key():
    task, messages = task_of("qwen3"), turns("A", "<think>first</think>B", "C", "<think>second</think>D")
    opening = "<|im_start|>user\nA<|im_end|>\n<|im_start|>assistant\n"
    assert marked(task, messages=messages) == (
        f"{opening}⟦<think>\nfirst\n</think>\n\nB<|im_end|>⟧ | {opening}B<|im_end|>\n"
        "<|im_start|>user\nC<|im_end|>\n<|im_start|>assistant\n⟦<think>\nsecond\n</think>\n\nD<|im_end|>⟧"
    )
    assert len({example["key"] for example in examples_of(task, messages=messages)}) == 1


def test_many_replies_that_only_lose_an_empty_block_share_an_example():
    task, tally = task_of("qwen3"), Tally()
    text = task.marked(example_of(task, tally, messages=turns(*"AB" * 4)))
    assert text.count("assistant\n⟦<think>\n\n</think>\n\nB<|im_end|>⟧") == 4
    assert "keep the empty block" in tally.notes.pop()


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        ({"content": "<think>R</think>B"}, "<think>\nR\n</think>\n\nB"),
        ({"content": "R\n</think>\n\nB"}, "<think>\nR\n</think>\n\nB"),
        ({"content": "<think>R</think>B", "thinking": "R"}, "<think>\nR\n</think>\n\nB"),
        ({"content": [{"type": "thinking", "thinking": "R"}, "B"]}, "<think>\nR\n</think>\n\nB"),
        ({"content": "Type </think> last", "reasoning": "R"}, "<think>\nR\n</think>\n\nType </think> last"),
        ({"content": "<think> is a tag"}, "<think>\n\n</think>\n\n<think> is a tag"),
    ],
)
def test_reasoning_is_learned_once_and_a_mentioned_tag_is_text(reply, expected):
    assert learned("qwen3", messages=[*turns("A"), {"role": "assistant", **reply}]) == [f"{expected}<|im_end|>"]


def test_a_template_without_reasoning_learns_it_as_it_was_typed_or_not_at_all():
    messages = turns("A", "<think> R </think>B")
    assert learned("chatml", messages=messages) == ["<think> R </think>B<|im_end|>"]
    assert learned(task_of(reasoning="drop"), messages=messages) == ["B<|im_end|>"]


def test_reasoning_that_never_ends_is_no_reply():
    assert not examples_of(task_of(), tally := Tally(), messages=turns("A", "<think>\nLet me see"))
    assert tally.skipped == 1


@pytest.mark.parametrize(
    ("reply", "expected"),
    [("<table>", "\n</think>\n\n<table>"), ("<think>\nR</think>B", "R</think>B")],
)
def test_a_reply_closes_the_reasoning_that_its_prompt_opens(reply, expected):
    task = task_of(template=toy_chat.CHATML.replace("assistant\\n", "assistant\\n<think>\\n"))
    assert marked(task, prompt="A", completion=reply).endswith(f"assistant\n<think>\n⟦{expected}<|im_end|>⟧")


def test_a_reply_that_starts_like_the_end_of_its_prompt_is_learned_in_full():
    task = task_of(template=toy_chat.CHATML.replace("assistant\\n", "assistant\\nSure: "))
    assert marked(task, prompt="A", completion="Sugar").endswith("assistant\nSure: ⟦Sugar<|im_end|>⟧")


def test_reasoning_is_dropped_with_a_warning_if_the_user_turns_thinking_off():
    task = task_of(template=toy_chat.THINKING, chat_template_kwargs='{"enable_thinking": false}')
    text = marked(task, tally := Tally(), prompt="A", completion="<think>R</think>B")
    assert text.endswith("assistant\n<think></think>⟦B<|im_end|>⟧")
    assert "thinking is off" in tally.notes.pop()


def test_options_become_defaults_that_a_caller_can_overrule():
    task = task_of(template="{{ mood.face }}" + toy_chat.CHATML, chat_template_kwargs='{"mood": {"face": "é\'\\"%}"}}')
    assert marked(task, prompt="A", completion="B").startswith("é'\"%}<|im_start|>user")
    assert task.tokenizer.apply_chat_template(turns("A"), tokenize=False, mood={"face": "x"}).startswith("x<|im_")


def test_a_prompt_keeps_its_tokens_where_the_reply_would_merge_with_them():
    task = task_of(
        "mistral", "{% for m in messages %}{{ m.content + (' ' if m.role == 'user' else '</s>') }}{% endfor %}"
    )
    messages = turns("Say", "red", "Say", "red")
    assert len(task.tokenizer.encode(" red", add_special_tokens=False)) == 1
    for example, history in zip(examples_of(task, messages=messages), (messages[:1], messages[:3]), strict=True):
        prompt = task.tokenizer.apply_chat_template(history, add_generation_prompt=True, return_dict=False)
        assert example["input_ids"][: example["prompt_length"]] == prompt
        assert task.marked(example).endswith("Say ⟦red</s>⟧")


def test_a_token_that_closes_a_message_inside_a_reply_never_stops_the_model():
    task = task_of("channels")
    assert stops_after_training(task, ["<|return|>"]) == ["<|return|>"]
    assert stops_after_training(task, ["<|end|>", "<|return|>"]) == ["<|return|>"]


def test_many_replies_that_end_otherwise_than_the_last_learn_to_stop_and_are_shown_as_history():
    task, messages = task_of("channels"), turns(*"AB" * 4)
    example = example_of(task, messages=messages)
    assert task.tokenizer.decode(example["input_ids"]) == task.tokenizer.apply_chat_template(messages, tokenize=False)
    assert learned(task, messages=messages) == ["<|channel|>final<|message|>B<|return|>"] * 4


def test_a_template_without_an_end_gets_the_end_of_text_token():
    task = task_of(template="{% for m in messages %}{{ m.content }}\n{% endfor %}")
    assert marked(task, prompt="A", completion="B") == "A\n⟦B\n<|im_end|>⟧"


def test_the_format_digest_changes_with_the_template_but_not_with_the_date():
    dated = "{{ strftime_now('%f') }}" + toy_chat.CHATML
    digests = [task_of(template=text).format_digest() for text in (dated, dated, f"Hi {dated}")]
    assert digests[0] == digests[1] != digests[2]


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


def test_a_row_is_cut_if_a_later_example_starts_beyond_the_limit():
    example = example_of(task_of("qwen3", max_length=40), messages=turns("A", "B", "C" * 40, "D"))
    assert example["cut"]
    assert example["labels"][-1] == toy_chat.tokenizer("qwen3").convert_tokens_to_ids("<|im_end|>")


@pytest.mark.parametrize("family", ["chatml", "gemma"])
def test_the_renderings_of_a_plain_row_do_not_grow_with_its_turns(family, monkeypatch):
    task, calls = task_of(family), []
    render = task.tokenizer.apply_chat_template
    monkeypatch.setattr(task.tokenizer, "apply_chat_template", lambda *a, **k: calls.append(1) or render(*a, **k))
    messages = turns(*(f" {number} " for number in range(100)))
    assert [text.partition("<")[0].strip() for text in learned(task, messages=messages)] == [
        *map(str, range(1, 100, 2))
    ]
    assert len(calls) == 4


@pytest.mark.parametrize(
    ("template", "message"),
    [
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
        ("m.content[:20]", "turn 2 cannot be learned: the chat template changes it"),
        ("m.content.replace('long', 'short')", "turn 2 cannot be learned: the chat template changes it"),
        ("(raise_exception('Too long') if 'long' in m.content else m.content)", "failed with TemplateError: Too long"),
    ],
)
def test_a_template_that_defeats_a_row_is_refused_by_its_line(change, message):
    task = task_of(template=toy_chat.CHATML.replace("m.content", change))
    with pytest.raises(ValueError, match=f"here: .*{message}"):
        example_of(task, prompt="A question of 19 ch", completion="A long reply, which goes on")


def test_a_question_that_the_template_changes_is_reported():
    task = task_of(template=toy_chat.CHATML.replace("m.content", "m.content[:20]"))
    assert learned(task, tally := Tally(), prompt="A" * 30, completion="B") == ["B<|im_end|>"]
    assert "changes or leaves out" in tally.notes.pop()


def test_instructions_that_close_every_conversation_leave_the_replys_header_unlearned():
    """As Command R+'s template for tools has them."""
    template = (
        "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>{% endfor %}"
        "<|im_start|>system\nAnswer well.<|im_end|>{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
    )
    assert marked(task_of(template=template), messages=turns("A", "B")) == (
        "<|im_start|>user\nA<|im_end|><|im_start|>system\nAnswer well.<|im_end|><|im_start|>assistant\n⟦B<|im_end|>⟧"
    )
