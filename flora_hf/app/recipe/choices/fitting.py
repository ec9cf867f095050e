"""Choosing a run's micro-batch, and with `--memory` also checkpointing, the rank and offloading."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from accelerate import PartialState

from flora_hf.app.plan import batches, capacity
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.predict import CannotPlan
from flora_hf.app.plan.search import Search
from flora_hf.app.plan.setting import Setting, command_line, options_of_split
from flora_hf.app.recipe.choices.micro_batches import common_start, splits_of, tokens_of
from flora_hf.app.recipe.choices.workload import model_and_workload
from flora_hf.app.recipe.inputs.examples import Examples
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.compat import transformers as compat
from flora_hf.lean.mlp import LONG_ROW
from flora_hf.messages import format_bytes, logger, parse_size

SHRINKING = 0.85  # after memory has run out, the next plan may take this share of the last one's
_INSTEAD = "Set --optim_args, checkpointing and the micro-batch yourself."


class Fit(NamedTuple):
    chosen: dict[str, Any]  # the options that the user left open, and a device map if weights are offloaded
    peak: int | None  # the bytes of tensors that the planner predicted, if it ran


def fit_to_memory(recipe: Recipe, examples: Examples, chosen: dict[str, Any], resumes: bool) -> Fit:
    """Add the choices that decide the memory to those in `chosen`.

    It searches if `--memory` is a size, or is `auto` on a GPU. Otherwise `unplanned_split` picks the micro-batch. If
    nothing fits, that is an error for a size that the user gave, and a warning for `auto`.
    """
    splits, has_explicit_memory = splits_of(recipe, examples), recipe.run.memory not in (None, "auto")
    if _uses_planner(recipe):
        try:
            search = _search(recipe, examples, splits, chosen, resumes)
            setting = _best_or_smallest(search, _method(recipe, chosen), has_explicit_memory)
            return Fit(_with_setting(recipe, chosen, setting), setting.peak)
        except CannotPlan as error:
            if has_explicit_memory:
                raise ValueError(f"--memory cannot be kept to. {error} Drop it. {_INSTEAD}") from error
            logger.warning(f"{error} If memory runs out: {_INSTEAD}")
    return Fit(_with_unplanned(recipe, chosen, splits, examples), None)


def fit_in_less_memory(recipe: Recipe, examples: Examples, failed: Fit) -> Fit | None:
    """Choices with the rank and the rows in a step of `failed`, which take less memory. None if there are none."""
    tokens, longest = tokens_of(recipe, examples, failed.chosen), examples.longest_row
    splits = [split for split in splits_of(recipe, examples) if split.tokens(longest) <= tokens]
    if splits and _uses_planner(recipe):
        with suppress(CannotPlan):
            search = _search(recipe, examples, splits, failed.chosen, resumes=True)
            peak = min(search.budget, failed.peak or search.budget)
            while True:
                search = replace(search, memory=capacity.needed(int(SHRINKING * peak), search.workload.device))
                method = _method(recipe, failed.chosen)
                setting = (best := search.best(method)) or search.smallest(method)
                chosen, peak = _with_setting(recipe, failed.chosen, setting), setting.peak
                if chosen != failed.chosen and peak < (failed.peak or math.inf):
                    return Fit(chosen, peak)
                if not best:
                    return None
    smaller = next((split for split in splits if split.tokens(longest) < tokens), None)
    return smaller and Fit(failed.chosen | options_of_split(smaller), None)


def _uses_planner(recipe: Recipe) -> bool:
    memory = recipe.run.memory
    return memory not in (None, "auto") or bool(memory and recipe.args.do_train and _is_on_gpu())


def _method(recipe: Recipe, chosen: dict[str, Any]) -> Method:
    """The method so far. An earlier choice of the rank is kept, but one of tiles is open again."""
    flora = recipe.flora_with(chosen)
    flora = flora if "tiles" in recipe.flora else flora.without("tiles")
    return Method(recipe.args.optim, flora, recipe.run.lora_rank)


def _with_setting(recipe: Recipe, chosen: dict[str, Any], setting: Setting) -> dict[str, Any]:
    named_if_needed = {"optim_args", "device_map", f"{compat.checkpointing_option()}_kwargs"}
    kept = {name: value for name, value in chosen.items() if name not in named_if_needed}
    device_map = {"device_map": setting.offloading.device_map} if setting.offloading else {}
    return kept | _left_open(recipe, setting.options | device_map)


def _with_unplanned(
    recipe: Recipe, chosen: dict[str, Any], splits: list[batches.BatchSplit], examples: Examples
) -> dict[str, Any]:
    """Short rows run without tiles when they are padded, so packing as many tokens does not bring that cost."""
    longest_row, may_share = examples.longest_row, splits[0].packing and recipe.run.share_starts
    split = batches.unplanned_split(splits, longest_row, common_start(examples) if may_share else 0)
    options = options_of_split(split) if recipe.run.total_batch_size else {}
    flora = _method(recipe, chosen).options
    is_tiled_by_packing = split.packing and longest_row <= LONG_ROW < split.packing.tokens <= batches.UNPLANNED_TOKENS
    if recipe.trains_with_flora and is_tiled_by_packing and compat.checkpointing_kwargs(recipe.args) is None:
        options["optim_args"] = str(flora.with_defaults(tiles=False))
    elif "optim_args" in chosen:
        options["optim_args"] = str(flora)
    return chosen | _left_open(recipe, options)


def _left_open(recipe: Recipe, options: dict[str, Any]) -> dict[str, Any]:
    given = {*recipe.training, *recipe.settings} - {"optim_args"}
    return {name: value for name, value in options.items() if name not in given}


def _search(
    recipe: Recipe, examples: Examples, splits: list[batches.BatchSplit], chosen: dict[str, Any], resumes: bool
) -> Search:
    options, state = recipe.run, PartialState()
    memory = capacity.free_memory() if options.memory == "auto" else parse_size(str(options.memory))
    if not memory:
        raise CannotPlan("This device does not say how much memory is free.")
    logger.info(f"Planning for {format_bytes(memory)}{' of free memory' * (options.memory == 'auto')} ...")
    precision: dict[str, Any] = {name: chosen[name] for name in ("fp16", "dtype") if name in chosen}
    model, workload = model_and_workload(recipe, examples, recipe.args_with(precision))
    checkpointing = compat.checkpointing_option()
    return Search(
        model,
        workload,
        splits,
        memory,
        parse_size(options.host_memory) if options.host_memory else capacity.free_host_memory(),
        may_checkpoint=checkpointing not in recipe.training,
        may_set_checkpointing_kwargs=f"{checkpointing}_kwargs" not in recipe.training,
        may_lower_rank=not resumes,  # a checkpoint's state has the shape of its rank
        may_offload=state.num_processes == 1 and not options.starts_at_random,
        may_use_8_bits=recipe.args.do_train and not (options.starts_at_random or recipe.args.torch_compile),
    )


def _best_or_smallest(search: Search, method: Method, must_fit: bool) -> Setting:
    setting = (best := search.best(method)) or search.smallest(method)
    limit = f"{format_bytes(search.memory)}, of which tensors may take {format_bytes(search.budget)}"
    need = f"{format_bytes(setting.peak)} for rows of {setting.workload.seq_len:,} tokens"
    if best:
        offloading = f" The weights do not fit. {best.offloading.describe(best.workload)}" if best.offloading else ""
        is_chosen = best.method.options.config.weight_bits != method.options.config.weight_bits
        bits = (
            " The weights are stored in 8 bits while they train, and --optim_args weight_bits=16 overrules that."
            * is_chosen
        )
        logger.info(f"To fit in {limit}: {command_line(best.options)}. That takes {need}.{bits}{offloading}")
        return best
    host = ", and more --host_memory for its checkpoints" * (setting.peak <= search.budget)
    text = (
        f"Nothing fits in {limit}. The least that your options allow is {need}{host} "
        f"({command_line(setting.options)}). "
        "Shorten the rows, use 16 bits, or leave the rank, checkpointing and micro-batch to the planner."
    )
    if must_fit:
        raise ValueError(text)
    logger.warning(f"{text} Trying it.")
    return setting


def _is_on_gpu() -> bool:
    return bool(PartialState().device.type != "cpu")
