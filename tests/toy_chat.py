"""Chat templates written from each family's documented format, a tokenizer for each, and a toy model."""

import functools
import json

import torch
import transformers as hf
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers

from flora_hf.app.cli.main import main
from tests import tiny, toy_recipe

CHATML = """
{%- for m in messages %}{{ '<|im_start|>' + m.role + '\\n' + m.content + '<|im_end|>\\n' }}{% endfor %}
{%- if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}"""

LLAMA3 = """
{%- macro header(role) %}{{ '<|start_header_id|>' + role + '<|end_header_id|>\\n\\n' }}{% endmacro %}
{{- bos_token }}
{%- if tools %}{{ header('system') + 'Environment: ipython\\n' + tools | tojson + '<|eot_id|>' }}{% endif %}
{%- for m in messages %}
  {%- if m.tool_calls %}
    {%- set call = m.tool_calls[0].function %}
    {{- header('assistant') + {'name': call.name, 'parameters': call.arguments} | tojson + '<|eom_id|>' }}
  {%- elif m.role == 'tool' %}{{ header('ipython') + m.content | tojson + '<|eot_id|>' }}
  {%- else %}{{ header(m.role) + m.content | trim + '<|eot_id|>' }}{% endif %}
{%- endfor %}
{%- if add_generation_prompt %}{{ header('assistant') }}{% endif %}"""

GEMMA = """
{{- bos_token }}
{%- for m in messages %}
  {%- if m.role != loop.cycle('user', 'assistant') %}{{ raise_exception('Users and the model take turns') }}{% endif %}
  {{- '<start_of_turn>' + loop.cycle('user', 'model') + '\\n' + m.content | trim + '<end_of_turn>\\n' }}
{%- endfor %}
{%- if add_generation_prompt %}{{ '<start_of_turn>model\\n' }}{% endif %}"""

# The system turn and the tools move to the last user turn, so no prefix of a conversation renders as it does.
MISTRAL = """
{%- set system = messages[0].content + '\\n\\n' if messages[0].role == 'system' else '' %}
{%- set last = messages | selectattr('role', 'eq', 'user') | list | last %}
{{- bos_token }}
{%- for m in messages if m.role != 'system' %}
  {%- if m.role == 'user' %}
    {%- if tools and m is sameas last %}{{ '[AVAILABLE_TOOLS] ' + tools | tojson + '[/AVAILABLE_TOOLS]' }}{% endif %}
    {{- '[INST] ' + (system if m is sameas last else '') + m.content + '[/INST]' }}
  {%- elif m.tool_calls %}
    {%- if m.tool_calls[0].id | length != 9 %}{{ raise_exception('An id has nine characters') }}{% endif %}
    {{- '[TOOL_CALLS] ' + m.tool_calls | map(attribute='function') | list | tojson + eos_token }}
  {%- elif m.role == 'tool' %}{{ '[TOOL_RESULTS] ' + m.content + '[/TOOL_RESULTS]' }}
  {%- else %}{{ ' ' + m.content | trim + eos_token }}{% endif %}
{%- endfor %}"""

# Reasoning is kept only after the last question, and the last reply always has a block for it.
QWEN3 = """
{%- set asked = namespace(last=0) %}
{%- for m in messages %}{% if m.role == 'user' %}{% set asked.last = loop.index0 %}{% endif %}{% endfor %}
{%- if tools %}
  {{- '<|im_start|>system\\n<tools>\\n' + tools | map('tojson') | join('\\n') + '\\n</tools><|im_end|>\\n' }}
{%- endif %}
{%- for m in messages %}
  {%- if m.role == 'assistant' %}
    {%- set before, closing, said = m.content.rpartition('</think>') %}
    {%- set thought = (m.reasoning_content or before.replace('<think>', '')) | trim %}
    {{- '<|im_start|>assistant\\n' }}
    {%- if loop.index0 > asked.last and (loop.last or thought) %}{{ '<think>\\n' + thought + '\\n</think>\\n\\n' }}
    {%- endif %}
    {{- said.lstrip('\\n') }}
    {%- for call in m.tool_calls or [] %}{{ '<tool_call>\\n' + call.function | tojson + '\\n</tool_call>' }}{% endfor %}
  {%- elif m.role == 'tool' %}{{ '<|im_start|>user\\n<tool_response>\\n' + m.content + '\\n</tool_response>' }}
  {%- else %}{{ '<|im_start|>' + m.role + '\\n' + m.content }}{% endif %}
  {{- '<|im_end|>\\n' }}
{%- endfor %}
{%- if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}"""

# A turn has no end of its own: the model stops by opening the next.
GLM = """
{%- for m in messages %}{{ '<|' + m.role + '|>\\n' + m.content }}{% endfor %}
{%- if add_generation_prompt %}{{ '<|assistant|>\\n' }}{% endif %}"""

# It thinks by default, and its prompt opens the reasoning.
THINKING = """
{%- for m in messages %}
  {%- set thought = '<think>' + m.reasoning_content | default('') + '</think>' if m.role == 'assistant' else '' %}
  {{- '<|im_start|>' + m.role + '\\n' + thought + m.content + '<|im_end|>\\n' }}
{%- endfor %}
{%- if add_generation_prompt %}
  {{- '<|im_start|>assistant\\n<think>' + ('' if enable_thinking | default(true) else '</think>') }}
{%- endif %}"""

# <|end|> closes a message, and only <|return|> ends the model's turn.
CHANNELS = """
{%- for m in messages %}
  {%- if m.role != 'assistant' %}{{ '<|start|>' + m.role + '<|message|>' + m.content + '<|end|>' }}
  {%- continue %}{% endif %}
  {%- if loop.last and m.thinking %}{{ '<|start|>assistant<|channel|>analysis<|message|>' + m.thinking + '<|end|>' }}
  {%- endif %}
  {{- '<|start|>assistant<|channel|>final<|message|>' + m.content + ('<|return|>' if loop.last else '<|end|>') }}
{%- endfor %}
{%- if add_generation_prompt %}{{ '<|start|>assistant' }}{% endif %}"""

# The template, the tokens for the start and the end of a text, and the other special ones.
FAMILIES = {
    "chatml": (CHATML, None, "<|im_end|>", "<|im_start|>"),
    "llama3": (LLAMA3, "<|begin_of_text|>", "<|eom_id|>", "<|start_header_id|> <|end_header_id|> <|eot_id|>"),
    "gemma": (GEMMA, "<bos>", "<eos>", "<start_of_turn> <end_of_turn>"),
    "mistral": (MISTRAL, "<s>", "</s>", "[INST] [/INST] [TOOL_CALLS] [TOOL_RESULTS] [/TOOL_RESULTS]"),
    "qwen3": (QWEN3, None, "<|endoftext|>", "<|im_start|> <|im_end|>"),
    "glm": (GLM, None, "<|endoftext|>", "<|system|> <|user|> <|assistant|>"),
    "thinking": (THINKING, None, "<|im_end|>", "<|im_start|>"),
    "channels": (CHANNELS, None, "<|return|>", "<|start|> <|message|> <|channel|> <|end|>"),
    "base": (None, "<s>", "</s>", ""),
}


@functools.cache
def core_tokenizer():
    core = Tokenizer(models.BPE())
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    trainer = trainers.BpeTrainer(vocab_size=300, initial_alphabet=pre_tokenizers.ByteLevel.alphabet())
    core.train_from_iterator(["user\nassistant\nsystem\n\nSay red green blue, please. It is    red"] * 9, trainer)
    return core.to_str()


def tokenizer(family="chatml", template=None):
    own, start, end, others = FAMILIES[family]
    core = Tokenizer.from_str(core_tokenizer())
    core.add_special_tokens([token for token in (start, end, *others.split()) if token])
    if start:
        marks = [(start, core.token_to_id(start))]
        core.post_processor = processors.TemplateProcessing(single=f"{start} $A", special_tokens=marks)
    made = hf.PreTrainedTokenizerFast(tokenizer_object=core, bos_token=start, eos_token=end)
    made.chat_template = template or own
    return made


def save_model(folder, family="chatml", name="llama", **overrides):
    words = tokenizer(family)
    marks = {"bos_token_id": words.bos_token_id, "eos_token_id": words.eos_token_id}
    tiny.build(name, vocab_size=len(words), **marks, **overrides).save_pretrained(folder)
    words.save_pretrained(folder)
    return folder


def pairs(count=40):
    colours = ["red", "green", "blue"]
    return [(f"Say {colours[n % 3]}, {n}.", f"It is {colours[n % 3]}" + ", please" * (n % 4)) for n in range(count)]


def write(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
    return path


def write_pairs(path, count=40):
    return write(path, [{"question": asked, "answer": reply} for asked, reply in pairs(count)])


# A few steps may well raise the loss, and tests that compare weights would then compare the starting ones.
KEEP_WORSE = "--keep_worse_weights", "true"
ONE_EPOCH = "--total_batch_size", 16, "--num_train_epochs", 1  # a small file would get many more steps


def arguments(model, output, *flags, config="chat"):
    quick = ["--disable_tqdm", "true", "--use_cpu", "true", *["--max_reply_length", 4] * (config == "chat")]
    quick += ONE_EPOCH * (config in ("chat", "text"))
    return toy_recipe.arguments(config, output, "--model_name_or_path", model, *quick, *KEEP_WORSE, *flags)


def train(model, output, *flags, config="chat"):
    main(arguments(model, output, *flags, config=config))
    return toy_recipe.results(output)


def used_arguments(output):
    return torch.load(output / "training_args.bin", weights_only=False)
