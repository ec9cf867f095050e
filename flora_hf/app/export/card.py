"""What an export says about itself, on the screen and in its model card."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flora_hf.app.export.adapter import NORMS
from flora_hf.app.files.markdown import code_block
from flora_hf.app.recipe.card import CARD_FILE, card_text, settings_of
from flora_hf.app.recipe.record import RunRecord
from flora_hf.messages import format_bytes


def summary_of(report: Mapping[str, Any]) -> dict[str, str]:
    lines = {"Size": format_bytes(report["bytes"])}
    if "rank" in report:
        lines["Adapter"] = f"rank {report['rank']}" + f", with the {' and '.join(report['parts'])}" * bool(
            report["parts"]
        )
        if costs := report["cost_of_leaving_out"]:
            lines["Cost of leaving out"] = (
                ", ".join(f"{part} {cost:.1%}" for part, cost in costs.items()) + " of the gain"
            )
    if report["blend"] < 1:
        lines["Blend"] = f"{report['blend']:g} of the change"
    if "base_loss" not in report:
        return lines | {"Gain kept": "not measured; that needs the base and held-out rows"}
    losses = ((name, report[f"{name}_loss"]) for name in ("base", "trained", "exported"))
    listed = ", ".join(f"{loss:.4f} {name}" for name, loss in losses if loss is not None)
    lines["Held-out loss"] = f"{listed}  ({report['held_out_rows']:,} rows)"
    unknown = "not measured" if report["exported_loss"] is None else "training gained nothing on these rows"
    return lines | {"Gain kept": f"{report['share_of_gain']:.1%}" if "share_of_gain" in report else unknown}


def write_export_card(folder: Path, report: Mapping[str, Any], record: RunRecord | None, name: str, kind: Any) -> None:
    """`kind` is the auto class that loads the model."""
    library = {"lora": "peft", "model": "transformers"}.get(report["to"], "gguf")
    settings = settings_of(record) if record else {}
    text = card_text(name, report["base"], library, summary_of(report), settings, _usage(report, name, kind.__name__))
    (folder / CARD_FILE).write_text(text, encoding="utf-8", newline="\n")


def _usage(report: Mapping[str, Any], name: str, kind: str) -> str:
    if report["to"] == "ollama":
        return code_block(f"ollama create {report['name']} -f Modelfile\nollama run {report['name']}", "sh")
    if report["to"] == "gguf":
        return code_block(f"llama-cli -m {report['file']}", "sh")
    # transformers finds an adapter's base by itself, if PEFT is installed.
    code = f"from transformers import {kind}\n\nmodel = {kind}.from_pretrained({json.dumps(name)})"
    if NORMS in report.get("parts", ()):
        code += "\n# If that reports MISSING weights, as transformers 5.17 does, use peft.PeftModel.from_pretrained."
    return code_block(code, "python")
