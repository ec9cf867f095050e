"""What a checkpoint holds apart from the model that transformers loads, and what a trained one should hold again."""

import hashlib
import json
import shutil
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from huggingface_hub import snapshot_download
from safetensors import safe_open
from torch import Tensor
from transformers.utils import CHAT_TEMPLATE_DIR, cached_file

from flora_hf.compat import transformers as compat
from flora_hf.messages import logger
from flora_hf.trainer.checkpoints import read_weight, weight_files

TEMPLATE_FILES = ("chat_template.json", "processor_config.json")  # a processor may keep its chat template in these
PROCESSOR_CONFIGS = ("preprocessor_config.json", "processor_config.json")  # either may configure images
PROCESSOR_FILES = ("*preprocessor_config.json", "audio_tokenizer_config.json", *TEMPLATE_FILES)
VOCABULARY_FILES = (
    "tokenizer.model*", "spiece.model", "sentencepiece*.model", "tekken.json", "vocab.json",
    "vocab.txt", "merges.txt", "added_tokens.json", "special_tokens_map.json",
)  # fmt: skip
_TOKENIZER_FILES = ("tokenizer.json", "tokenizer_config.json", "chat_template.jinja")
_ADAPTER_CONFIG = "adapter_config.json"
_FINGERPRINT_HASHES = 16
_TERMS = ("LICENSE*", "LICENCE*", "NOTICE*", "USE_POLICY*")
CONFIG_FILES = ("config.json", _ADAPTER_CONFIG)
WEIGHT_FILES = tuple(
    f"{stem}{ending}"
    for stem in ("model", "adapter_model")
    for ending in (".safetensors", "-?????-of-?????.safetensors", ".safetensors.index.json")
)
# transformers reads these as parts of the model that is in the same folder.
MODEL_FILES = (
    *CONFIG_FILES, *WEIGHT_FILES, *PROCESSOR_FILES, *VOCABULARY_FILES, *_TOKENIZER_FILES,
    f"{CHAT_TEMPLATE_DIR}/*.jinja", "generation_config.json", "training_args.bin",
)  # fmt: skip
# The code and the vocabularies that other ways of loading a model read, such as `trust_remote_code=True`.
_CODE = ("*.py", "*.tiktoken", "tiktoken.model")
_CUSTOM_GENERATE = "custom_generate/*"


def stored_weights(name: str) -> dict[str, Path]:
    """For each weight of a checkpoint that has been loaded, the file that holds it."""
    return weight_files(_folder(name))


def ignored_weights(model: Any, files: Mapping[str, Path], unexpected: Collection[str]) -> dict[str, Tensor]:
    """The stored weights of modules that transformers does not build, such as a head that predicts several tokens."""
    modules = {path for path, _ in model.named_modules(remove_duplicate=False)}
    owners = {
        _owner(stored)
        for stored, name in compat.names_when_loaded(model, files).items()
        if (name in unexpected or compat.is_ignored_on_load(model, name))
        # A further tensor of a module that exists is a scale, or a buffer that an older release stored.
        and modules.isdisjoint({_owner(stored), _owner(name), f"{model.base_model_prefix}.{_owner(name)}"})
    }
    return {name: read_weight(file, name) for name, file in files.items() if _owner(name) in owners}


def side_files(name: str, with_vocabulary: bool, chat_template: Any) -> dict[str, bytes]:
    """The processor's configs, the licence, the code and the tokenizer's other files, which saving does not write."""
    files = _with_code(name, (*PROCESSOR_FILES, *_TERMS, *VOCABULARY_FILES * with_vocabulary))
    for file in files.keys() & {*TEMPLATE_FILES}:
        stored = json.loads(files[file])
        if isinstance(chat_template, str) and stored.get("chat_template") not in (None, chat_template):
            files[file] = json.dumps(stored | {"chat_template": chat_template}, indent=2).encode()
    return files


def saved_files(folder: Path, base: str | None) -> list[str]:
    """The files of the model in `folder`, by their names. A licence is only the model's if `base` has the same."""
    files = [file for pattern in MODEL_FILES for file in folder.glob(pattern)]
    for file in (file for pattern in _TERMS for file in folder.glob(pattern) if base and file.is_file()):
        original = _cached(base or "", file.name, local_files_only=True)
        files += [file] * bool(original and original.read_bytes() == file.read_bytes())
    return sorted(file.relative_to(folder).as_posix() for file in files)


def copy_all_but_weights(name: str, folder: Path, overwrite: bool = True) -> None:
    """Copy a model's tokenizer, templates, generation config and side files, as far as it has them."""
    patterns = (*PROCESSOR_FILES, *_TERMS, *VOCABULARY_FILES, *_TOKENIZER_FILES, "generation_config.json")
    for file, content in _with_code(name, patterns).items():
        if overwrite or not (folder / file).exists():
            (folder / file).parent.mkdir(exist_ok=True)
            (folder / file).write_bytes(content)
    if (templates := _folder(name) / CHAT_TEMPLATE_DIR).is_dir():
        shutil.copytree(templates, folder / CHAT_TEMPLATE_DIR, dirs_exist_ok=True)


def base_of_adapter(name: str) -> str | None:
    """The model that a PEFT adapter is for, which is "" if it does not say. None if `name` is no adapter."""
    with suppress(OSError, ValueError):
        if not _cached(name, "config.json") and (config := _cached(name, _ADAPTER_CONFIG)):
            return json.loads(config.read_bytes()).get("base_model_name_or_path") or ""
    return None


def stored_json(name: str, file: str) -> dict[str, Any]:
    """A file of a model's folder or repository. Empty if there is none."""
    return json.loads(path.read_bytes()) if (path := _cached(name, file)) else {}


def with_tokenizer(name: str) -> str:
    """`name` itself, unless it is an adapter that was saved without a tokenizer. Then it is the adapter's base."""
    has_own = Path(name).is_dir() and not (Path(name) / _ADAPTER_CONFIG).exists()
    return name if has_own or _cached(name, "tokenizer_config.json") else base_of_adapter(name) or name


def with_processor(name: str) -> str:
    """`name` itself, unless it is an adapter that was saved without a processor. Then it is the adapter's base."""
    has_own = any(_cached(name, file) for file in PROCESSOR_CONFIGS)
    return name if has_own else base_of_adapter(name) or name


def fingerprint(name: str) -> list[str]:
    """Hashes of the first values of some matrices. They outlast renaming, sharding and a change to bfloat16."""
    files, hashes = stored_weights(name), set()
    for file in {*files.values()}:
        with safe_open(file, "pt") as opened:
            parts = (opened.get_slice(key) for key in opened.keys())  # noqa: SIM118
            rows = (part[:1] for part in parts if len(part.get_shape()) == 2)
            values = (row.flatten()[:256].bfloat16().float().numpy() for row in rows)
            hashes |= {hashlib.sha256(row.tobytes()).hexdigest()[:12] for row in values}
    return sorted(hashes)[:_FINGERPRINT_HASHES]


def is_same_model(one: Collection[str], other: Collection[str]) -> bool:
    """Compare two fingerprints. A copy may lack a few stored tensors, such as old buffers."""
    return len({*one} & {*other}) > 0.75 * min(len(one), len(other))


def use_processor_template(tokenizer: Any, name: str) -> None:
    """Give a tokenizer without a chat template the one that the checkpoint keeps for its processor, if any."""
    for file in TEMPLATE_FILES:
        tokenizer.chat_template = tokenizer.chat_template or stored_json(name, file).get("chat_template")


def _with_code(name: str, patterns: tuple[str, ...]) -> dict[str, bytes]:
    """Code is copied and never run. Only a config that names some shows that a folder's scripts are the model's."""
    configs = _folder(name).glob("*config.json")
    names_code = any(b'"auto_map"' in config.read_bytes() for config in configs)
    return _read(name, (*patterns, _CUSTOM_GENERATE, *_CODE * names_code))


def _read(name: str, patterns: tuple[str, ...]) -> dict[str, bytes]:
    if not Path(name).is_dir():
        try:
            snapshot_download(name, allow_patterns=list(patterns))
        except Exception as error:  # the hub's client has errors of many kinds
            logger.warning(
                f"The saved model may lack the processor's config and the licence of {name}, which could not be "
                f"fetched ({type(error).__name__}). Copy them into it afterwards."
            )
    folder = _folder(name)
    files = (file for pattern in patterns for file in folder.glob(pattern) if file.is_file())
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def _folder(name: str) -> Path:
    return (_cached(name, "config.json") or Path(cached_file(name, _ADAPTER_CONFIG))).parent


def _cached(name: str, file: str, **options: Any) -> Path | None:
    try:
        found = cached_file(name, file, **options)  # None for a folder without config.json
    except OSError:
        return None
    return Path(found) if found else None


def _owner(name: str) -> str:
    return name.rpartition(".")[0]
