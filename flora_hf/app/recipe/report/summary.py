"""A run's results in words, for the screen and for its model card."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from flora_hf.messages import SCORE_TITLES, format_bytes

if TYPE_CHECKING:  # importing torch would slow `flora-hf train --help`
    from flora_hf.app.objectives.base import Objective

Results = Mapping[str, Any]
NOTICEABLE_RISE = 0.1  # of the loss on general text
LEAST_OVERFITTING = 0.01  # as a rise of the validation loss, below which it is noise


def usage(folder: str, pipeline: str, example: str, *, system_prompt: str | None = None) -> str:
    """With a `system_prompt`, `example` is the code of a list of turns."""
    quoted = json.dumps(folder, ensure_ascii=False)
    if system_prompt is not None:
        example = f"[{json.dumps({'role': 'system', 'content': system_prompt}, ensure_ascii=False)}, {example[1:]}"
    return f'from transformers import pipeline\nmodel = pipeline("{pipeline}", {quoted})\nprint(model({example}))'


def score_lines(results: Results, objective: "type[Objective]") -> dict[str, str]:
    def change(before: str, after: str, digits: int) -> str:
        now = f"{results[after]:.{digits}f}"
        return f"{results[before]:.{digits}f} before, {now} after" if before in results else now

    lines = {}
    for prefix, split in (("eval", "validation"), ("test", "test")):
        for name, title in SCORE_TITLES.items():
            if f"{prefix}_{name}" in results:
                rows = f"{results.get(f'{prefix}_replies', results[f'{split}_samples']):,} {split} rows"
                lines[title] = f"{change(f'before_{name}', f'{prefix}_{name}', 2)}  ({rows})"
        if f"{prefix}_unstopped_replies" in results:
            lines["Never stopped"] = change("before_unstopped_replies", f"{prefix}_unstopped_replies", 0)
    if "eval_loss" in results:
        lines["Validation loss"] = change("before_loss" if _has_loss_before(results) else "", "eval_loss", 4)
    for split in ("validation", "test"):
        if count := results.get(f"{split}_training_rows_left_out"):
            lines[f"{split.title()} overlap"] = f"{count:,} rows are also training rows, and are not scored"
        if count := results.get(f"{split}_training_rows_scored"):
            lines[f"{split.title()} overlap"] = (
                f"all {count:,} rows are also training rows, so none is new to the model"
            )
    lines |= objective.score_lines(results)
    if "general_loss" in results:
        # A longer run scores more passages, so only the change compares between runs.
        rise = results["general_loss"] - results["before_general_loss"]
        lines["Loss on general text"] = f"changed by {rise:+.4f}  ({results['general_tokens']:,} tokens)"
    return lines | _filled(
        {"BLEU signature": "{test_bleu_signature}", "Kept update": "{best_step} of {train_steps}"}, results
    )


def cost_lines(results: Results) -> dict[str, str]:
    templates = {
        "Speed": "{train_tokens_per_second:,.0f} tokens per second",
        "Peak tensor memory": "{peak_tensor_mib:,.0f} MiB",
        "Peak device memory": "{peak_device_mib:,} MiB",
        "Peak process memory": "{peak_process_mib:,} MiB",
    }
    lines = _filled(templates, results)
    if "flora_state_mib" in results:
        sizes = results["flora_state_mib"], results["trained_weights_mib"], 3 * results["trained_weights_mib"]
        ours, adafactor, adamw = (format_bytes(size * 2**20) for size in sizes)
        lines["Gradients and state"] = f"{ours}, against {adafactor} for Adafactor and {adamw} for AdamW"
    if results.get("flora_skipped_updates"):
        lines["Skipped updates"] = f"{results['flora_skipped_updates']}, for a NaN or an infinity"
    return lines


def verdict(results: Results, objective: "type[Objective]") -> list[str]:
    """Sentences on what was gained and what was lost, and on overfitting."""
    rows = "training" if results.get("validation_training_rows_scored") else "held-out"
    changes, sentences = [], objective.verdict(results, rows)
    if objective.is_models_loss and "eval_loss" in results and _has_loss_before(results):
        changes.append(f"{_moved(results['eval_loss'] - results['before_loss'])} on the {rows} rows")
    if "general_loss" in results:
        changes.append(f"{_moved(results['general_loss'] - results['before_general_loss'])} on general text")
    sentences += [f"The model's perplexity {', and '.join(changes)}."] * bool(changes)
    lowest, last = results.get("lowest_eval_loss", 0), results.get("last_eval_loss", 0)
    if last - lowest >= LEAST_OVERFITTING:
        step = results["lowest_eval_step"]
        kept = results.get("best_step")
        outcome = "it kept its last weights" if kept is None else f"it kept the weights of step {kept:,}"
        sentences.append(
            f"The run overfitted: its validation loss rose from {lowest:.4f} after step {step:,} to {last:.4f}, and "
            f"{outcome}."
        )
    return sentences


def advice(results: Results, objective: "type[Objective]") -> list[str]:
    sentences = []
    if results.get("general_loss", 0) - results.get("before_general_loss", 0) >= NOTICEABLE_RISE:
        remedy = objective.to_forget_less
        sentences.append(f"To forget less, export with --blend 0.7, or train with {remedy} or a lower --learning_rate.")
    if _has_loss_before(results) and results.get("eval_loss", 0) > results["before_loss"]:
        sentences.append("The validation loss is higher than before training. Try a fifth of the --learning_rate.")
    has_overfitted = results.get("last_eval_loss", 0) - results.get("lowest_eval_loss", 0) >= LEAST_OVERFITTING
    if has_overfitted and "best_step" not in results:
        sentences.append("--load_best_model_at_end true keeps the best weights.")
    return sentences


def _has_loss_before(results: Results) -> bool:
    """Without a validation loss at the start, a language model's `before_loss` is that of the test rows."""
    return "before_loss" in results and ("before_perplexity" not in results or "before_test_loss" in results)


def _moved(rise: float) -> str:
    if not math.isfinite(rise):
        return "is not a number"
    share = math.expm1(min(rise, 700))
    return "stayed the same" if abs(share) < 0.005 else f"{'rose' if share > 0 else 'fell'} by {abs(share):,.0%}"


def _filled(templates: Mapping[str, str], results: Results) -> dict[str, str]:
    lines = {}
    for title, template in templates.items():
        with suppress(KeyError):
            lines[title] = template.format(**results)
    return lines
