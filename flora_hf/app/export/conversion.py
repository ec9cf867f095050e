"""Writing a model as a GGUF file, with the run's defaults in it, and with its projector if it has one."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import torch
from transformers.utils import CHAT_TEMPLATE_DIR, CHAT_TEMPLATE_FILE

from flora_hf.app.export.check import NO_CHECK
from flora_hf.app.export.gguf_file import mend_and_inspect
from flora_hf.app.export.jinja_template import served_template
from flora_hf.app.export.job import ExportJob
from flora_hf.app.export.llama_cpp import FITTING_VERSIONS, LlamaCpp
from flora_hf.app.export.prompting import Prompting
from flora_hf.app.files.writing import write_json
from flora_hf.app.models.configs import is_multimodal
from flora_hf.messages import logger

_MAY_HAVE_MTP = re.compile("mtp_|nextn_|linear_attention")  # in a config; that of Qwen3-Next does not name its head


class Converted(NamedTuple):
    file: Path
    architecture: str
    projector: Path | None  # for images and sound


def convert(job: ExportJob, llama_cpp: LlamaCpp, prompting: Prompting, model: Path, folder: Path) -> Converted:
    """Write the files to `folder`. `model` is a temporary copy of the model, whose settings are changed."""
    config, for_ollama = job.trained.config, job.options.to == "ollama"
    outtype = "bf16" if job.trained.dtype == torch.bfloat16 else "f16"
    file = folder / f"{job.name}-{(llama_cpp.quantize or outtype).lower()}.gguf"
    unquantized = job.scratch / "unquantized.gguf" if llama_cpp.quantize else file
    # In Ollama the template writes BOS, as Ollama's own renderers do.
    adds_bos = prompting.starts_with_bos and not for_ollama
    _write_defaults(model, prompting, adds_bos)
    if "linear_attention" in config.to_json_string():
        # Later converters join the input matrices of such a layer, which earlier programs cannot load. They keep them
        # apart for a checkpoint that has this key.
        _update(model / "config.json", {"quantization_config": {"quant_method": None}})

    logger.info("Converting with llama.cpp ...")
    # Ollama would run the head that predicts several tokens (MTP) as one more block.
    if _MAY_HAVE_MTP.search(config.to_json_string()) and (for_ollama or not job.trained.ignored_weights()):
        llama_cpp.convert_without_mtp(model, unquantized, outtype, job.name)
    else:
        llama_cpp.convert(model, unquantized, outtype, job.name)
    architecture, differences = mend_and_inspect(unquantized, llama_cpp.converter, prompting, config, adds_bos)
    for difference in differences:
        if not job.options.no_check:
            raise ValueError(f"{llama_cpp.converter} wrote another model: {difference}. {FITTING_VERSIONS} {NO_CHECK}")
        logger.warning(f"The file is not the trained model: {difference}.")
    if llama_cpp.quantize:
        llama_cpp.quantize_file(unquantized, file)
        unquantized.unlink()
    projector = _projector(job, llama_cpp, model, folder, outtype) if is_multimodal(config) else None
    return Converted(file, architecture, projector)


def _write_defaults(model: Path, prompting: Prompting, adds_bos: bool) -> None:
    """The converter copies these into the file."""
    _update(model / "tokenizer_config.json", {"add_bos_token": adds_bos})
    _update(model / "generation_config.json", prompting.sampling)
    if prompting.is_chat:
        own = prompting.tokenizer.chat_template
        for file in (model / CHAT_TEMPLATE_FILE, *model.glob(f"{CHAT_TEMPLATE_DIR}/*")):
            template = served_template(prompting, own if isinstance(own, str) else own.get(file.stem, own["default"]))
            file.write_text(template, encoding="utf-8", newline="\n")


def _projector(job: ExportJob, llama_cpp: LlamaCpp, model: Path, folder: Path, outtype: str) -> Path | None:
    file = folder / f"mmproj-{job.name}.gguf"
    try:
        llama_cpp.convert(model, file, outtype, job.name, "--mmproj")
    except ValueError as error:
        file.unlink(missing_ok=True)
        if job.has_images and not job.options.no_check:
            raise ValueError(f"The model was trained on images, but its projector failed. {error} {NO_CHECK}") from None
        logger.warning(f"The export is text only, with no projector for images or sound. {error}")
        return None
    return file


def _update(path: Path, changes: dict[str, Any]) -> None:
    write_json(path, (json.loads(path.read_bytes()) if path.exists() else {}) | changes)
