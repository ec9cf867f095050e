"""Giving a saved model its base's config and tokenizer files again, with only the changes that training made.

transformers saves both in a form of its own, without `rope_theta` or `added_tokens_decoder`. Other programs, such as
llama.cpp's converter, read those keys.
"""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

from transformers import AutoConfig, AutoTokenizer
from transformers.utils import cached_file

from flora_hf.app.models.source import VOCABULARY_FILES, copy_all_but_weights
from flora_hf.messages import logger

_CONFIG, _TOKENIZER, _TOKENIZER_CONFIG = "config.json", "tokenizer.json", "tokenizer_config.json"
_EARLIER_NAMES = {
    "dtype": ("torch_dtype",),
    "rope_parameters": ("rope_theta", "rope_scaling", "rope_local_base_freq", "partial_rotary_factor"),
}
_TOKEN_FLAGS = ("content", "lstrip", "normalized", "rstrip", "single_word", "special")

Json = dict[str, Any]


def keep_published(base: str, folder: Path) -> None:
    """Rewrite the files in `folder`, which holds a fine-tune of `base`. transformers loads the same from them."""
    with tempfile.TemporaryDirectory() as scratch:
        trial = Path(scratch)
        if (folder / _CONFIG).exists():
            _keep_config(base, folder, trial)
            shutil.copy(folder / _CONFIG, trial)  # it can decide the tokenizer's class
        copy_all_but_weights(base, trial)
        if (folder / _TOKENIZER).exists() and (trial / _TOKENIZER_CONFIG).exists():
            _keep_tokenizer(base, folder, trial)


def _keep_config(base: str, folder: Path, trial: Path) -> None:
    published, saved = _read(Path(cached_file(base, _CONFIG))), _as_loaded(folder)
    if published.get("model_type") != saved["model_type"]:  # only a part of the base was trained
        return
    _write(trial / _CONFIG, _with_changes(published, _as_loaded(base), saved))
    if _as_loaded(trial) == saved:
        shutil.copy(trial / _CONFIG, folder)
    else:
        logger.warning(f"The changes do not fit into the {_CONFIG} of {base}, so it is in the form of transformers.")


def _as_loaded(name: str | Path) -> Json:
    """Without `use_cache`, which the Trainer turns off for the time of training."""
    text = AutoConfig.from_pretrained(name, trust_remote_code=False).to_json_string(use_diff=False)
    return json.loads(text, object_hook=lambda keys: {k: keys[k] for k in keys.keys() - {"_name_or_path", "use_cache"}})


def _with_changes(published: Json, before: Json, after: Json) -> Json:
    result = {key: value for key, value in published.items() if key in after or key not in before}
    for key, value in sorted(after.items()):
        if key in before and value == before[key]:
            continue
        if key.endswith("_config") and all(isinstance(own.get(key), dict) for own in (published, before, after)):
            value = _with_changes(published[key], before[key], value)
        result = {name: own for name, own in result.items() if name not in _EARLIER_NAMES.get(key, ())} | {key: value}
        if key == "dtype" and "torch_dtype" in published:
            result["torch_dtype"] = value
    return result


def _keep_tokenizer(base: str, folder: Path, trial: Path) -> None:
    before, after = _load_tokenizer(trial), _load_tokenizer(folder)
    if not before.get_vocab().items() <= after.get_vocab().items():  # the run has a tokenizer of its own
        return
    known = before.added_tokens_decoder
    added = {id: {flag: getattr(one, flag) for flag in _TOKEN_FLAGS} for id, one in after.added_tokens_decoder.items()}
    named = {key: one for key, one in after.special_tokens_map.items() if before.special_tokens_map.get(key) != one}
    config, changes = _read(trial / _TOKENIZER_CONFIG), dict(named)
    if known != after.added_tokens_decoder:
        changes["added_tokens_decoder"] = {str(id): token for id, token in added.items()}
        _update(trial / _TOKENIZER, {"added_tokens": [{"id": id} | token for id, token in added.items()]})
        _update(trial / "added_tokens.json", {token["content"]: id for id, token in added.items() if id not in known})
    if before.extra_special_tokens != after.extra_special_tokens:
        key = "extra" if isinstance(config.get("extra_special_tokens"), list) else "additional"
        changes[f"{key}_special_tokens"] = named["additional_special_tokens"] = [*map(str, after.extra_special_tokens)]
    if "chat_template" in config and before.chat_template != (template := after.chat_template):
        changes["chat_template"] = template if isinstance(template, str) else template["default"]
    _update(trial / _TOKENIZER_CONFIG, changes)
    _update(trial / "special_tokens_map.json", named)
    loaded = _load_tokenizer(trial)
    if _behaviour(loaded) != _behaviour(after):
        logger.warning(f"The changes do not fit into the tokenizer of {base}, so it is in the form of transformers.")
        return
    for pattern in (*VOCABULARY_FILES, _TOKENIZER, _TOKENIZER_CONFIG):
        for file in trial.glob(pattern):
            shutil.copy(file, folder)


def _load_tokenizer(folder: Path) -> Any:
    return AutoTokenizer.from_pretrained(folder, trust_remote_code=False)


def _behaviour(tokenizer: Any) -> Any:
    """Padding and truncation are left from the tokenizer's last call."""
    backend = json.loads(tokenizer.backend_tokenizer.to_str()) | {"padding": None, "truncation": None}
    return backend, tokenizer.special_tokens_map, sorted(tokenizer.all_special_ids)


def _update(path: Path, changes: Json) -> None:
    if changes and path.exists():
        _write(path, _read(path) | changes)


def _read(path: Path) -> Json:
    return json.loads(path.read_bytes())


def _write(path: Path, content: Json) -> None:
    path.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", encoding="utf-8", newline="\n")
