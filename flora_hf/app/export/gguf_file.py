"""What a GGUF file itself shows: its tokens, its blocks and its RoPE base. Some of that is mended in place."""

import importlib
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flora_hf.app.export.prompting import Prompting
from flora_hf.packing.lengths import rope_parameters

_DEFAULT_ROPE_BASE = 10_000.0


def mend_and_inspect(
    file: Path, converter: Path, prompting: Prompting, config: Any, adds_bos: bool
) -> tuple[str, list[str]]:
    """Return the file's architecture, and how the file still differs from the model."""
    gguf = _import_gguf(converter)
    reader = gguf.GGUFReader(file, "r+")
    settings = {"eos_token_id": prompting.stops[0], "add_bos_token": adds_bos, "add_eos_token": False}
    for key, value in settings.items():
        if not config.is_encoder_decoder and (field := reader.get_field(f"tokenizer.ggml.{key}")):
            field.parts[field.data[0]][0] = value
    architecture = reader.fields["general.architecture"].contents()
    differences = [*_tokens(reader, gguf.TokenType, prompting), *_shape(reader, architecture, config.get_text_config())]
    reader.data.flush()
    return architecture, differences


def _tokens(reader: Any, kinds: Any, prompting: Prompting) -> Iterator[str]:
    """llama.cpp splits a NORMAL token like any text, and hides a CONTROL token from the reader."""
    texts, types = (reader.fields[f"tokenizer.ggml.{key}"] for key in ("tokens", "token_type"))
    for id, token in prompting.tokenizer.added_tokens_decoder.items():
        if id >= len(texts.data) or not token.content.strip(" \t\n▁"):
            continue
        if (text := texts.contents(id)) != token.content:
            yield f"its token {id} is {text!r}, and not {token.content!r}"
        kind = types.parts[types.data[id]]
        if id in prompting.tags or kind[0] in (kinds.NORMAL, kinds.UNUSED):
            kind[0] = kinds.CONTROL if token.special and id not in prompting.tags else kinds.USER_DEFINED


def _shape(reader: Any, architecture: str, config: Any) -> Iterator[str]:
    blocks = {tensor.name.split(".")[1] for tensor in reader.tensors if tensor.name.startswith("blk.")}
    if blocks and len(blocks) != (declared := reader.fields[f"{architecture}.block_count"].contents()):
        yield f"it holds {len(blocks)} blocks, but declares {declared}"
    kinds = [own for own in rope_parameters(config) if "rope_theta" in own]
    bases = [own["rope_theta"] for own in kinds if own.get("rope_type") != "dynamic"]  # a converter may scale that
    field = reader.get_field(f"{architecture}.rope.freq_base")
    stored = field.contents() if field else _DEFAULT_ROPE_BASE
    if bases and not any(math.isclose(stored, base, rel_tol=1e-6) for base in bases):
        yield f"its RoPE base is {stored:g}, and not {bases[0]:g}"


def _import_gguf(converter: Path) -> Any:
    """The converter uses the package that lies beside it, or else an installed one."""
    sys.path.insert(0, folder := str(converter.with_name("gguf-py")))
    try:
        return importlib.import_module("gguf")
    finally:
        sys.path.remove(folder)
