"""A run's results in words, for the screen and for its model card."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from flora_hf.app.files.terminal import printable
from flora_hf.messages import SCORE_TITLES, format_bytes

if TYPE_CHECKING:  # importing torch would slow `flora-hf train --help`
    from flora_hf.app.objectives.base import Objective

Results = Mapping[str, Any]
NOTICEABLE_RISE = 0.1  # of the loss on general text
LEAST_OVERFITTING = 0.01  # as a rise of the validation loss, below which it is noise
FEWEST_ROWS, FEWEST_TOKENS = 30, 4096  # to judge by. Plain text has long rows, so there either is enough
IMAGE_QUESTION = {
    "role": "user",
    "content": [{"type": "image", "path": "mine.png"}, {"type": "text", "text": "Hello!"}],
}


def usage(
    folder: str, pipeline: str, example: str, *, system_prompt: str | None = None, has_images: bool = False
) -> str:
    """With a `system_prompt`, `example` is the code of a list of turns."""
    if has_images:
        pipeline, example = "image-text-to-text", json.dumps([IMAGE_QUESTION])
    quoted = json.dumps(folder, ensure_ascii=False)
    if system_prompt is not None:
        example = f"[{json.dumps({'role': 'system', 'content': system_prompt}, ensure_ascii=False)}, {example[1:]}"
    example = f"text={example}" if has_images else example
    code = f'from transformers import pipeline\nmodel = pipeline("{pipeline}", {quoted})\nprint(model({example}))'
    return printable(code)


def score_lines(results: Results, objective: "type[Objective]") -> dict[str, str]:
    def change(before: str, after: str, digits: int) -> str:
        now = f"{results[after]:.{digits}f}"
        return f"{results[before]:.{digits}f} before, {now} after" if before in results else now

    if results.get("best_step") == 0:  # the saved model's scores are those from before
        losses = "{before_loss:.4f} before, {worse_eval_loss:.4f} after step {worse_step:,}"
        return {"Validation loss": losses.format(**results), "Saved weights": "those from before training"}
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
        rise = _general_rise(results)
        lines["Loss on general text"] = f"changed by {rise:+.4f}  ({results['general_tokens']:,} tokens)"
    return lines | _filled(
        {"BLEU signature": "{test_bleu_signature}", "Kept update": "{best_step} of {train_steps}"}, results
    )


def figures(results: Results) -> dict[str, str]:
    """One number for each title, for a table of several runs."""
    before = {"Validation loss before": "{before_loss:.4f}"} if _has_loss_before(results) else {}
    templates = before | {"Validation loss": "{eval_loss:.4f}", "Discarded weights' loss": "{worse_eval_loss:.4f}"}
    for prefix, split in (("eval", "validation"), ("test", "test")):
        templates |= {f"{title}, {split}": f"{{{prefix}_{name}:.2f}}" for name, title in SCORE_TITLES.items()}
        templates[f"Ranked rightly, {split}"] = f"{{{prefix}_reward_accuracy:.0%}}"
    templates |= {
        "Change on general text": "{general_rise:+.4f}", "Steps": "{train_steps:,}", "Kept step": "{best_step:,}",
        "Training rows": "{train_samples:,}", "Validation rows": "{validation_samples:,}",
        "Test rows": "{test_samples:,}", "Tokens per second": "{train_tokens_per_second:,.0f}",
        "Peak device memory": "{peak_device_mib:,} MiB", "Peak process memory": "{peak_process_mib:,} MiB",
    }  # fmt: skip
    rise = {"general_rise": _general_rise(results)} if "general_loss" in results else {}
    return _filled(templates, {**results, **rise})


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
    """Sentences on which weights were saved, on what they gained and lost, and on how sure that is."""
    rows = "training" if results.get("validation_training_rows_scored") else "held-out"
    sentences, kept = [], results.get("best_step")
    if "worse_step" in results:
        saved = f"the weights of step {kept:,}" if kept else "its starting weights, and so has learned nothing"
        sentences.append(
            f"Training made the model worse: its validation loss went from {results['before_loss']:.4f} to "
            f"{results['worse_eval_loss']:.4f} after step {results['worse_step']:,}. The saved model has {saved}."
        )
    if kept != 0:
        changes = []
        if objective.is_models_loss and "eval_loss" in results and _has_loss_before(results):
            changes.append(f"{_moved(results['eval_loss'] - results['before_loss'])} on the {rows} rows")
        if "general_loss" in results:
            changes.append(f"{_moved(_general_rise(results))} on general text")
        sentences += objective.verdict(results, rows)
        sentences += [f"The model's perplexity {', and '.join(changes)}."] if changes else []
    if _has_overfitted(results) and "worse_step" not in results:
        lowest, step, last = (results[name] for name in ("lowest_eval_loss", "lowest_eval_step", "last_eval_loss"))
        outcome = "it kept its last weights" if kept is None else f"it kept the weights of step {kept:,}"
        sentences.append(
            f"The run {'overfitted' if math.isfinite(last) else 'diverged'}: its validation loss rose from "
            f"{lowest:.4f} after step {step:,} to {last:.4f}, and {outcome}."
        )
    if has_few_rows(results):
        count = results["validation_samples"]
        sentences.append(f"The validation loss rests on {count} row{'s' if count > 1 else ''}, too few to judge by.")
    return sentences


def advice(results: Results, objective: "type[Objective]", lower_rate: str) -> list[str]:
    """`lower_rate` is the flag for a fifth of the run's learning rate."""
    sentences, before = [], results["before_loss"] if _has_loss_before(results) else math.inf
    if _general_rise(results) >= NOTICEABLE_RISE:
        remedy = objective.to_forget_less
        sentences.append(f"To forget less, export with --blend 0.7, or train with {remedy} or a lower learning rate.")
    is_worse = not results.get("worse_eval_loss", results.get("eval_loss", 0)) <= before
    if is_worse and "worse_step" not in results:
        sentences.append("The validation loss is no better than before training.")
    if is_worse or not math.isfinite(results.get("last_eval_loss", 0)):
        sentences.append(f"Try {lower_rate}, a fifth of this run's learning rate.")
    is_missed = results.get("best_step") != results.get("lowest_eval_step") if is_worse else "best_step" not in results
    if _has_overfitted(results) and is_missed and results["lowest_eval_loss"] < before:
        step = results["lowest_eval_step"]
        sentences.append(f"The loss was lowest after step {step:,}. --load_best_model_at_end true keeps such weights.")
    if has_few_rows(results):
        sentences.append(
            f"Judge by {FEWEST_ROWS} rows or more, from a --validation_file or a higher --train_val_split."
        )
    return sentences


def has_few_rows(results: Results) -> bool:
    rows, tokens = results.get("validation_samples", FEWEST_ROWS), results.get("validation_tokens", 0)
    return bool(rows < FEWEST_ROWS and tokens < FEWEST_TOKENS)


def _has_overfitted(results: Results) -> bool:
    """A last loss that is not a number counts too."""
    lowest, last = results.get("lowest_eval_loss", 0), results.get("last_eval_loss", 0)
    return math.isfinite(lowest) and not last - lowest < LEAST_OVERFITTING


def _general_rise(results: Results) -> float:
    return float(results.get("general_loss", 0) - results.get("before_general_loss", 0))


def _has_loss_before(results: Results) -> bool:
    """Without a validation loss at the start, a language model's `before_loss` is that of the test rows."""
    return "before_loss" in results and ("before_perplexity" not in results or "before_test_loss" in results)


def _moved(rise: float) -> str:
    if not math.isfinite(rise):
        return "is not a number"
    share = max(math.expm1(min(rise, 700)), -0.99)  # no perplexity falls by 100%
    return "stayed the same" if abs(share) < 0.005 else f"{'rose' if share > 0 else 'fell'} by {abs(share):,.0%}"


def _filled(templates: Mapping[str, str], results: Results) -> dict[str, str]:
    lines = {}
    for title, template in templates.items():
        with suppress(KeyError):
            lines[title] = template.format(**results)
    return lines
