"""Ollama's Modelfile, for each way in which Ollama could write this model's prompts."""

from collections.abc import Sequence
from typing import NamedTuple

from flora_hf.app.export.go_template import GoTemplate, literal
from flora_hf.app.export.prompting import Prompting
from flora_hf.app.tasks.chat.template import QUESTION
from flora_hf.app.tasks.chat.turns import Conversation
from flora_hf.messages import logger

MODELFILE = "Modelfile"
_OLLAMA_NAMES = {"repetition_penalty": "repeat_penalty"}


class _Family(NamedTuple):
    """The names of Ollama's built-in code for the templates that write `mark`."""

    mark: str
    thinking_renderers: tuple[str, ...]
    plain_renderers: tuple[str, ...]
    thinking_parser: str
    plain_parser: str | None  # with a parser that can think, Ollama turns thinking on


_FAMILIES = (
    _Family("<function=", ("qwen3.5", "nemotron-3-nano"), ("qwen3-coder",), "qwen3.5", "qwen3-coder"),
    _Family("<arg_key>", ("glm-4.7",), (), "glm-4.7", None),
    _Family("<|tool_call_start|>", ("lfm2-thinking",), ("lfm2",), "lfm2-thinking", "lfm2"),
    _Family("<function_calls>", ("olmo3-think",), ("olmo3", "olmo3.1"), "olmo3-think", "olmo3"),
)


def prompt_formats(prompting: Prompting, architecture: str, reads_jinja: bool) -> dict[str, str]:
    """Lines of a Modelfile by their title, with the preferred first."""
    if not prompting.is_chat:
        start = literal(prompting.tokenizer.bos_token) if prompting.starts_with_bos else ""
        return {"no chat template": f'TEMPLATE """{start}{{{{ .Prompt }}}}"""\n'}
    thinks, formats = prompting.thinks, {"the model's own template": ""} if reads_jinja else {}
    if architecture == "gemma4":  # Ollama ignores TEMPLATE for it
        is_large = prompting.render(Conversation([QUESTION]), enable_thinking=False).endswith("<channel|>")
        return _built_in("gemma4-large" if is_large else "gemma4-small", "gemma4" if thinks else "gemma4-no-thinking")
    parser = None
    if family := next((one for one in _FAMILIES if one.mark in str(prompting.tokenizer.chat_template)), None):
        parser = family.thinking_parser if thinks else family.plain_parser
        for renderer in family.thinking_renderers if thinks else family.plain_renderers:
            formats |= _built_in(renderer, parser)
    system = None if _fits(prompting.system) else prompting.system
    template = GoTemplate(prompting, bool(parser), system)
    parsing = f"PARSER {parser}\n" if parser and template.needs_parser else ""
    return formats | {"a template rebuilt from the model's": f'TEMPLATE """{template.text()}"""\n{parsing}'}


def unchecked_format(prompting: Prompting, architecture: str) -> str:
    """The one that depends least on the version of Ollama."""
    *_, lines = prompt_formats(prompting, architecture, reads_jinja=False).values()
    if prompting.is_chat and prompting.has_tools and lines.startswith("TEMPLATE") and "$.Tools" not in lines:
        logger.warning("This Modelfile cannot write the model's tools, so Ollama will refuse them. Use --to gguf.")
    return lines


def modelfile(files: Sequence[str], prompting: Prompting, prompt_format: str) -> str:
    stops = prompting.tokenizer.convert_ids_to_tokens(prompting.stops)
    return "".join(
        [
            *(f"FROM ./{file}\n" for file in files),
            prompt_format,
            f'SYSTEM """{prompting.system}"""\n' if prompting.system and _fits(prompting.system) else "",
            *(f"PARAMETER {_OLLAMA_NAMES.get(name, name)} {value}\n" for name, value in prompting.sampling.items()),
            *(f'PARAMETER stop """{token}"""\n' for token in stops if _fits(token)),
        ]
    )


def _built_in(renderer: str, parser: str | None) -> dict[str, str]:
    return {f"Ollama's renderer {renderer}": f"RENDERER {renderer}\nPARSER {parser}\n"}


def _fits(text: str | None) -> bool:
    """A Modelfile has no escapes."""
    return text is not None and '"""' not in text and all(one.isprintable() or one in "\n\r\t" for one in text)
