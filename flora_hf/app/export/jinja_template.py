"""The chat template for a GGUF file: the model's own, with the run's defaults in front of it."""

import json

from flora_hf.app.export.prompting import Prompting

_DEFAULT_SYSTEM = (
    "{%% if messages[0]['role'] != 'system' %%}"
    "{%% set messages = [{'role': 'system', 'content': %s}] + messages %%}{%% endif %%}"
)
# The next three do what `Fallbacks` did in training, for a template that has no place for these things.
_TOOLS_INTO_SYSTEM = (
    "{% if tools %}{% set has_system = messages[0]['role'] == 'system' %}"
    "{% set listed = namespace(text=messages[0]['content'] + '\\n\\n' if has_system else '') %}"
    "{% set listed.text = listed.text + 'You can call these tools:' %}"
    "{% for tool in tools %}{% set listed.text = listed.text + '\\n' + tool | tojson %}{% endfor %}"
    "{% set messages = [{'role': 'system', 'content': listed.text}] + (messages[1:] if has_system else messages) %}"
    "{% endif %}"
)
_CALLS_AS_TEXT = (
    "{% set written = namespace(turns=[], role='', text='') %}{% for turn in messages %}"
    "{% if turn['role'] == 'tool' %}{% set follows = written.role == 'tool' %}"
    "{% set written.text = (written.text + '\\n' if follows else '') + '<tool_response>\\n' + turn['content'] "
    "+ '\\n</tool_response>' %}"
    "{% set written.turns = (written.turns[:-1] if follows else written.turns) "
    "+ [{'role': 'user', 'content': written.text}] %}"
    "{% elif turn['tool_calls'] %}{% set written.text = turn['content'] or '' %}{% for call in turn['tool_calls'] %}"
    "{% set named = {'name': call['function']['name'], 'arguments': call['function']['arguments']} %}"
    "{% set written.text = (written.text + '\\n' if written.text else '') + '<tool_call>\\n' + named | tojson "
    "+ '\\n</tool_call>' %}{% endfor %}"
    "{% set written.turns = written.turns + [{'role': 'assistant', 'content': written.text}] %}"
    "{% else %}{% set written.turns = written.turns + [turn] %}{% endif %}"
    "{% set written.role = turn['role'] %}{% endfor %}{% set messages = written.turns %}"
)
_SYSTEM_INTO_USER = (
    "{% if messages[0]['role'] == 'system' and messages | length > 1 and messages[1]['content'] is string %}"
    "{% set messages = [{'role': 'user', 'content': messages[0]['content'] + '\\n\\n' + messages[1]['content']}] "
    "+ messages[2:] %}{% endif %}"
)


def served_template(prompting: Prompting, template: str) -> str:
    # llama.cpp passes the day and enable_thinking=true. Without them, the template's defaults apply as in training.
    passed = ["date_string", "datetime", *(prompting.mode.on if prompting.mode.is_off else ())]
    lines = [f"{{% set {name} = not_defined %}}" for name in passed if prompting.template.mentions(name)]
    if prompting.template.mentions("eos_token"):  # the file's is the token that ends a reply
        lines.append(f"{{% set eos_token = {_quoted(prompting.tokenizer.eos_token)} %}}")
    if prompting.template.mentions("tools"):  # transformers always defines it
        lines.append("{% if tools is not defined %}{% set tools = none %}{% endif %}")
    if prompting.system is not None:
        lines.append(_DEFAULT_SYSTEM % _quoted(prompting.system))
    if prompting.has_tools and not prompting.fallbacks.shows_tools:
        lines.append(_TOOLS_INTO_SYSTEM)
    if prompting.takes_tools and not prompting.fallbacks.shows_calls:
        lines.append(_CALLS_AS_TEXT)
    if not prompting.fallbacks.shows_system:
        lines.append(_SYSTEM_INTO_USER)
    return "".join(f"{line}\n" for line in lines) + template  # Jinja drops the line break after a tag


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
