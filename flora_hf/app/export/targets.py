"""Writing each kind of export, and measuring what it keeps of the gain."""

import shutil
from pathlib import Path
from typing import Any, NamedTuple

import torch
from transformers import AutoTokenizer

from flora_hf.app.export.change import Change
from flora_hf.app.export.llama_cpp import LlamaCpp, end_text_with
from flora_hf.app.export.ollama import modelfile
from flora_hf.app.export.options import ExportOptions
from flora_hf.app.export.quantized import QuantizedWeights
from flora_hf.app.export.ranks import Gain, write_adapter
from flora_hf.app.export.rows import Rows
from flora_hf.app.models import source
from flora_hf.app.tasks.chat.template import QUESTION, REPLY, after
from flora_hf.app.weights.saving import save_model
from flora_hf.app.weights.stored import StoredModel, Values
from flora_hf.messages import logger


class Export(NamedTuple):
    options: ExportOptions
    trained: StoredModel
    change: Change | None  # None if the base is unknown
    rows: Rows | None  # None if the base or the rows are
    llama_cpp: LlamaCpp | None
    is_chat: bool
    name: str

    @property
    def values(self) -> Values:
        return self.change.blended if self.change else self.trained.read

    @property
    def is_measured(self) -> bool:
        return bool(self.rows and self.rows.held_out)

    def loss(self, values: Values, title: str) -> float:
        assert self.rows is not None
        return self.rows.loss(self.rows.blank_model(), values, title)


def write_target(export: Export, folder: Path, scratch: Path) -> dict[str, Any]:
    """Return the figures for the report."""
    options, _, change, rows, llama_cpp, *_ = export
    if change and change.adds_tokens and options.to == "lora":
        raise ValueError("The run added tokens, and an adapter cannot add them to the base. Use --to model.")
    figures: dict[str, Any] = {}
    if change and rows and export.is_measured:
        rows.compare_with(change.before)
        trained = export.loss(export.trained.read, "The trained model")
        figures = {
            "held_out_rows": rows.held_out,
            "base_loss": export.loss(change.before, "The base"),
            "trained_loss": trained,
            "exported_loss": trained if options.blend == 1 else export.loss(change.blended, "The blended model"),
        }
    if options.to == "lora":
        assert change is not None
        assert rows is not None
        gain = Gain(figures["base_loss"], figures["exported_loss"]) if figures else None
        figures |= write_adapter(change, rows, options.rank, gain, folder)
        source.copy_all_but_weights(export.trained.name, folder)
    elif llama_cpp is None:
        _write_model(export, folder)
    else:
        figures |= _write_gguf(export, llama_cpp, folder, scratch)
    if figures.get("exported_loss") is not None and figures["trained_loss"] < figures["base_loss"]:
        figures["share_of_gain"] = Gain(figures["base_loss"], figures["trained_loss"]).share_at(
            figures["exported_loss"]
        )
    return figures


def _write_model(export: Export, folder: Path) -> None:
    save_model(export.trained, export.values, folder)
    source.copy_all_but_weights(export.trained.name, folder)
    if not (folder / "tokenizer_config.json").exists() and export.change:  # a script may have saved only the model
        source.copy_all_but_weights(export.change.base.name, folder, overwrite=False)


def _write_gguf(export: Export, llama_cpp: LlamaCpp, folder: Path, scratch: Path) -> dict[str, Any]:
    (model := scratch / "model").mkdir()
    _write_model(export, model)
    tokenizer = AutoTokenizer.from_pretrained(model, trust_remote_code=False)
    is_chat, stops = export.is_chat and bool(tokenizer.chat_template), _stop_tokens(export.trained, tokenizer)
    if is_chat:
        ending = after(tokenizer.apply_chat_template([QUESTION, REPLY], tokenize=False), REPLY)
        closing = next((token for token in stops if token in ending), stops[-1])
        if closing != tokenizer.eos_token:
            end_text_with(model, closing, str(tokenizer.chat_template))
    dtype, outtype = (torch.bfloat16, "bf16") if export.trained.dtype == torch.bfloat16 else (torch.float16, "f16")
    file = folder / f"{export.name}-{(llama_cpp.quantize or outtype).lower()}.gguf"
    if export.options.to == "ollama":
        text = modelfile(file.name, tokenizer, stops, is_chat)
        (folder / "Modelfile").write_text(text, encoding="utf-8", newline="\n")
    plain = scratch / "unquantized.gguf" if llama_cpp.quantize else file
    logger.info("Converting with llama.cpp ...")
    llama_cpp.convert(model, plain, outtype, export.name)
    shutil.rmtree(model)
    figures: dict[str, Any] = {"file": file.name, "name": export.name}
    if llama_cpp.quantize:
        llama_cpp.quantize_file(plain, file)
    if llama_cpp.quantize and export.is_measured:
        weights = QuantizedWeights(export.values, dtype, plain, file, llama_cpp.converter)
        figures["exported_loss"] = export.loss(weights, "The quantized model")
        if not weights.is_complete:
            logger.warning("llama.cpp stores this model in a form that we cannot read back, so it is not measured.")
            figures["exported_loss"] = None
    return figures


def _stop_tokens(trained: StoredModel, tokenizer: Any) -> list[str]:
    ids = trained.model.generation_config.eos_token_id
    ids = [tokenizer.eos_token_id] if ids is None else [ids] if isinstance(ids, int) else ids
    return list(tokenizer.convert_ids_to_tokens(ids))
