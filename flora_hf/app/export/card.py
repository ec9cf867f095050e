"""What an export says about itself, on the screen and in its model card."""

import json
import shlex
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

from flora_hf.app.export.job import ExportJob
from flora_hf.app.export.modelfile import MODELFILE
from flora_hf.app.export.options import PROGRAMS
from flora_hf.app.files.markdown import code_block, plain
from flora_hf.app.models.configs import is_multimodal
from flora_hf.app.recipe.folder.run_files import CARD_FILE
from flora_hf.app.recipe.report.card import card_text, settings_of
from flora_hf.app.recipe.report.summary import IMAGE_QUESTION
from flora_hf.messages import format_bytes

LEAST_SHARE = 0.9  # of the gain, below which an adapter is a poor way to ship the model
_VLLM_DEFAULT_RANK = 16


def summary_of(report: Mapping[str, Any]) -> dict[str, str]:
    lines, runs = {"Size": format_bytes(report["bytes"])}, report["runs"]
    if "rank" in report:
        parts = f", with the {' and '.join(report['parts'])}" if report["parts"] else ""
        lines["Adapter"] = f"rank {report['rank']}{parts}"
    if report["blend"] < 1:
        lines["Blend"] = f"{report['blend']:g} of the change"
    if report.get("checked_in"):
        same = [f"{report[f'same_{kind}']} of {report[kind]} {kind}" for kind in ("prompts", "replies") if report[kind]]
        lines["Check"] = f"in {report['checked_in']}, {' and '.join(same)} are those of the trained model"
        if count := report.get("image_replies"):
            lines["Check with images"] = f"{report['same_image_replies']} of {count} replies are the trained model's"
    elif "file" in report:
        lines["Check"] = f"not checked in {PROGRAMS[report['to']]}"
    if not runs:
        needs = "a check with llama-server, the base" if "file" in report else "the base"
        rows = "held-out rows of text alone" if report.get("images") and "file" in report else "held-out rows"
        lines["Gain kept"] = f"not measured; that needs {needs} and {rows}"
    for number, run in enumerate(runs, start=1):
        own = f", {number}. {run['name']}" if len(report["chain"]) > 1 else ""
        losses = ", ".join(f"{run[f'{name}_loss']:.4f} {name}" for name in ("base", "trained", "exported"))
        lines[f"Held-out loss{own}"] = f"{losses}  ({run['held_out_rows']:,} rows)"
        share = run.get("share_of_gain")
        lines[f"Gain kept{own}"] = "the model is no better on these rows" if share is None else f"{share:.1%}"
    return lines


def commands_for(report: Mapping[str, Any], folder: PurePath) -> list[list[str]]:
    """Those that run a GGUF file. The system prompt is in the file or the Modelfile."""
    if report["to"] == "ollama":
        return [
            ["ollama", "create", report["name"], "-f", str(folder / MODELFILE)],
            ["ollama", "run", report["name"]],
        ]
    projector = ["--mmproj", str(folder / report["projector"])] if report.get("projector") else []
    return [["llama-cli", "-m", str(folder / report["file"]), *projector]] if report["to"] == "gguf" else []


def write_export_card(folder: Path, report: Mapping[str, Any], job: ExportJob, is_chat: bool) -> None:
    library = {"lora": "peft", "model": "transformers"}.get(report["to"], "gguf")
    name, record = job.options.output_dir.name, job.chain[-1].record
    if commands := commands_for(report, PurePath()):
        usage = code_block("\n".join(map(shlex.join, commands)), "sh")
    else:
        usage = code_block(_code(report, name, job.trained.kind.__name__, is_chat), "python")
    settings, notes = settings_of(record) if record else {}, [*map(plain, adapter_notes(report))]
    if "file" in report and not report["projector"] and is_multimodal(job.trained.config):
        notes.append("This export is text only. It takes no images or sound.")
    text = card_text(name, job.chain, job.base, library, summary_of(report), settings, usage, job.system_prompt, notes)
    (folder / CARD_FILE).write_text(text, encoding="utf-8", newline="\n")


def _code(report: Mapping[str, Any], name: str, kind: str, is_chat: bool) -> str:
    """transformers finds an adapter's base by itself if PEFT is installed, but takes that one's generation config."""
    quoted, is_adapter = json.dumps(name), report["to"] == "lora"
    reader, auto = ("processor", "AutoProcessor") if report.get("images") else ("tokenizer", "AutoTokenizer")
    lines = [f"from transformers import {kind}, {auto}{', GenerationConfig' if is_adapter else ''}", ""]
    lines += [f"model = {kind}.from_pretrained({quoted})", f"{reader} = {auto}.from_pretrained({quoted})"]
    if is_adapter:
        lines.append(f"model.generation_config = GenerationConfig.from_pretrained({quoted})  # for its stop tokens")
    if is_chat:
        system = [{"role": "system", "content": report["system_prompt"]}] if report["system_prompt"] else []
        question = IMAGE_QUESTION if report.get("images") else {"role": "user", "content": "Hello!"}
        options = "add_generation_prompt=True" + (", tokenize=True, return_dict=True" if report.get("images") else "")
        lines += [
            f"messages = {json.dumps([*system, question], ensure_ascii=False)}",
            f'inputs = {reader}.apply_chat_template(messages, {options}, return_tensors="pt")',
            f"print({reader}.decode(model.generate(**inputs, max_new_tokens=128)[0]))",
        ]
    return "\n".join(lines)


def adapter_notes(report: Mapping[str, Any]) -> list[str]:
    """On the programs that load it, and on what it lost."""
    notes = []
    if report.get("parts"):
        notes.append("Only PEFT loads this adapter, and vLLM and llama.cpp do not. Use peft.PeftModel.from_pretrained.")
    elif report.get("rank", 0) > _VLLM_DEFAULT_RANK:
        notes.append(f"vLLM needs a --max-lora-rank of at least {report['rank']}.")
    if report.get("has_experts") and not report["parts"]:
        notes.append(
            "Its experts are stacked, as PEFT stores them. vLLM may need --enable-mixed-moe-lora-format and "
            "is_3d_lora_weight for that. llama.cpp does not convert such an adapter, so use --to gguf for it."
        )
    if (share := report.get("lowest_share", 1)) < LEAST_SHARE:
        notes.append(f"This adapter keeps only {share:.0%} of the gain. An export with --to model keeps all of it.")
    return notes
