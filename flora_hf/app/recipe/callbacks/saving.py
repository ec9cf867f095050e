"""Finding out before training what would make a save fail, and saving a checkpoint by the clock."""

import copy
import tempfile
import time
from typing import Any

import torch
from transformers import TrainerCallback

from flora_hf.app.recipe.choices.run_plan import RunPlan
from flora_hf.app.recipe.folder.run_folder import RunFolder
from flora_hf.app.recipe.inputs.model import Remainder
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.messages import logger
from flora_hf.placement.held.model import is_held
from flora_hf.placement.held.weight import stored_bytes
from flora_hf.trainer.checkpoints import check_space

SAVING_SHARE = 0.1  # the most of a run's time that timed checkpoints may take


def check_disk_space(recipe: Recipe, plan: RunPlan, model: Any, rest: Remainder, folder: RunFolder) -> None:
    """Refuse a run whose checkpoints and final model cannot fit on the disk."""
    weights = dict(model.named_parameters())
    trained = sum(weight.nbytes for weight in weights.values() if weight.requires_grad)
    saved = trained if recipe.run.lora_rank and not recipe.run.merges_lora else sum(w.nbytes for w in weights.values())
    saved += sum(weight.nbytes for weight in rest.weights.values())
    checkpoint = saved - sum(weight.nbytes - stored_bytes(weight) for weight in weights.values())
    checkpoint += 2 * trained * recipe.args.optim.startswith("adamw_torch")  # other optimizers store little
    on_disk = tuple(f"{path}." for path, place in (plan.device_map or {}).items() if place == "disk")
    # Held weights have taken their place on the disk by now.
    offloaded = 0 if is_held(model) else sum(one.nbytes for name, one in weights.items() if name.startswith(on_disk))
    parts = {"the model": saved, "checkpoints": plan.checkpoints * checkpoint, "offloaded weights": offloaded}
    fewer = " --save_total_limit 1 keeps fewer checkpoints, and --save_strategy no keeps none."
    check_space(folder.path, parts, fewer if plan.checkpoints else "", folder.replaced_bytes())


class TrialSave(TrainerCallback):
    """Saves all but the weights to a temporary folder. By now the Trainer has made its own changes to the configs."""

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        model = kwargs["model"]
        generation_config = getattr(model, "generation_config", None)
        with tempfile.TemporaryDirectory() as folder:
            try:
                if generation_config is not None:
                    _mend(generation_config, folder)
                for part in filter(None, (model.config, generation_config, kwargs["processing_class"])):
                    part.save_pretrained(folder)
            except (ValueError, TypeError) as error:
                raise ValueError(f"The trained model could not be saved, so the run does not start: {error}") from error


def _mend(config: Any, folder: str) -> None:
    """Unset what makes transformers refuse to save a generation config, such as a temperature without sampling."""
    try:
        config.save_pretrained(folder)
        return
    except ValueError:
        valid, defaults = type(config)(), type(config)()
    left = {name: getattr(config, name) for name in config.to_diff_dict() if name != "transformers_version"}
    for name in [*left, *left]:  # twice, as one value may only be valid together with a later one
        if name in left:
            setattr(trial := copy.copy(valid), name, left[name])
            try:
                trial.validate(strict=True)
            except ValueError:
                continue
            valid = trial
            del left[name]
    for name in left:
        setattr(config, name, getattr(defaults, name, None))
    logger.warning(
        f"The saved generation config leaves out {', '.join(f'{name}={value}' for name, value in left.items())}. "
        "transformers does not use these with the config's other values, and refuses to save them."
    )


class SaveTimer(TrainerCallback):
    """Asks for a checkpoint every `minutes`, or less often if saving would take too much of the time."""

    def __init__(self, minutes: float, accelerator: Any) -> None:
        self._seconds, self._accelerator = 60 * minutes, accelerator

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._due = time.monotonic() + self._seconds

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        is_due = time.monotonic() >= self._due
        if self._accelerator.num_processes > 1:  # each has its own clock, and all must save together
            is_due = bool(self._accelerator.gather(torch.tensor([int(is_due)], device=self._accelerator.device))[0])
        if is_due and state.epoch % 1:  # a run that resumed at an epoch's end would skip that epoch's evaluation
            control.should_save = True

    def saved(self, started: float) -> None:
        """Note a checkpoint, timed or not, whose saving began at `started`."""
        now = time.monotonic()
        self._due = now + max(self._seconds, (now - started) * (1 / SAVING_SHARE - 1))
