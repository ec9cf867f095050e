"""The learning rate of a run that was given none."""

from typing import Any

from flora_hf.app.plan.setting import command_line
from flora_hf.app.recipe.choices.schedule import Schedule
from flora_hf.app.recipe.folder.record import RunRecord
from flora_hf.app.recipe.inputs.examples import Examples
from flora_hf.app.recipe.settings.options import AUTO, usual_values
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.compat.transformers import OPTIM_NAME
from flora_hf.config import OptimArgs
from flora_hf.optim.relative import choose_relative_lr

BASE_WIDTH = 800  # a model up to this wide gets `base_learning_rate` as it is


def choose_learning_rate(
    recipe: Recipe, examples: Examples, chosen: dict[str, Any], earlier: RunRecord | None, processes: int
) -> dict[str, Any]:
    """Options to add to `chosen`, which has the micro-batch. `earlier` is the record of the run that resumes."""
    options = recipe.flora_with(chosen)
    base, relative = recipe.settings.get("base_learning_rate"), options.config.relative_lr
    if not recipe.args.do_train or "learning_rate" in recipe.settings or isinstance(relative, float):
        return {}
    # A checkpoint's kind of step cannot change.
    if relative == AUTO or (base == AUTO and _suits_relative_steps(recipe) and not earlier):
        steps = Schedule(recipe, recipe.training | chosen, examples.splits, processes).steps
        rate = examples.task.relative_lr_share * choose_relative_lr(examples.config, steps)
        return {"optim_args": str(options.decided().with_defaults(relative_lr=float(f"{rate:.2g}")))}
    if base is None:
        return {}
    # A plain step moves every entry by about the learning rate, so its effect on a layer grows with the width.
    width = getattr(examples.config.get_text_config(), "hidden_size", None) or BASE_WIDTH
    base = usual_values(recipe.run.task)["base_learning_rate"] if base == AUTO else base
    return {"learning_rate": float(f"{base * min(1, BASE_WIDTH / width):.2g}")}


def with_lower_rate(args: Any, divisor: int) -> str:
    """The flag that divides the learning rate of a run with these effective arguments."""
    options = OptimArgs.parse(args.optim_args if args.optim == OPTIM_NAME else None)
    if not isinstance(rate := options.config.relative_lr, float):
        return f"--learning_rate {args.learning_rate / divisor:.2g}"
    lower = options.without("relative_lr").with_defaults(relative_lr=f"{rate / divisor:.2g}")
    return command_line({"optim_args": str(lower)})


def _suits_relative_steps(recipe: Recipe) -> bool:
    """Adapters and random weights start far from the size that they will have."""
    is_pretrained = not (recipe.run.lora_rank or recipe.run.starts_at_random)
    is_open = "scale_parameter" not in recipe.flora and "relative_lr" not in recipe.flora
    return recipe.trains_with_flora and is_pretrained and is_open
