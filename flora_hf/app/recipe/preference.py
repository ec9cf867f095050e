"""The Trainer of DPO. It needs no second model, as one pass stores the reference's log-probabilities."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from flora_hf.app.files.writing import write_json
from flora_hf.app.recipe.examples import Examples
from flora_hf.app.recipe.run_files import REFERENCE_FILE
from flora_hf.app.recipe.settings import Recipe
from flora_hf.app.recipe.training import RecipeTrainer
from flora_hf.app.tasks.batches import IGNORED
from flora_hf.app.tasks.preference.packer import OWN_LENGTHS, PairPacker, model_inputs
from flora_hf.app.tasks.preference.task import KEYS
from flora_hf.app.tasks.token_loss import row_losses
from flora_hf.compat import patches
from flora_hf.compat.accelerate import cannot_evaluate_before_training
from flora_hf.lean.token_log_probs import token_log_probs
from flora_hf.messages import logger
from flora_hf.packing.micro_batches import MicroBatch

FORMAT_VERSION = 1


def check_preference(recipe: Recipe) -> None:
    """Refuse what would be ignored, or would make the model differ from its reference before it has learned."""
    conflicts = {
        "--do_train false, since the model would be its own reference": not recipe.args.do_train,
        "random weights, which are no reference to stay close to": recipe.run.starts_at_random,
        "--replay_file; --sft_weight or a higher --beta keeps more of the model": recipe.run.replay_file,
        "--label_smoothing_factor": recipe.args.label_smoothing_factor,
        "--neftune_noise_alpha": recipe.args.neftune_noise_alpha,
        "--use_liger_kernel": recipe.args.use_liger_kernel,
    }
    if conflict := next((name for name, is_present in conflicts.items() if is_present), None):
        raise ValueError(f"Training on preferences does not work with {conflict}. Drop that option.")
    if cannot_evaluate_before_training():
        raise ValueError("Under FSDP, the reference pass needs accelerate 1.16. Run: pip install --upgrade accelerate")


class PreferenceTrainer(RecipeTrainer):
    packer_class = PairPacker

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.reference: dict[int, list[float]] = {}  # by a pair's key
        self.args.remove_unused_columns, self.model_accepts_loss_kwargs = False, True
        _turn_off_dropout(self.model)
        # An override of `compute_loss` would tell FLORA that this Trainer may read the logits.
        patches.set_loss(self, self._loss)

    def prepare_data(self, examples: Examples, checkpoint: Path | None) -> None:
        """A resumed run must read the reference, since the model that it was given may be the checkpoint."""
        keys = {name: list(split.rows["key"]) for name, split in examples.splits.items()}
        if checkpoint:
            self.reference = _read(checkpoint.parent / REFERENCE_FILE, {key for own in keys.values() for key in own})
        else:
            logger.info(f"Computing the reference log-probabilities of {sum(map(len, keys.values())):,} pairs ...")
            reference: dict[int, list[float]] = {}
            with torch.random.fork_rng(devices=[]):  # a resumed run would not draw the data loader's seed
                for name, split in examples.splits.items():
                    reference |= dict(zip(keys[name], self.predict(split.rows).predictions.tolist(), strict=True))
            if not torch.tensor([*reference.values()]).isfinite().all():
                raise ValueError("The model gives some replies no finite log-probability. Try --dtype float32.")
            self.reference = reference
        if self.args.should_save:
            stored = {"format_version": FORMAT_VERSION, "log_probs": self.reference}
            write_json(self.folder.path / REFERENCE_FILE, stored, indent=None)

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> tuple[list[Any], Any]:
        """Count what the update's loss is a mean over. DDP takes the mean over the processes."""
        batches, _ = super().get_batch_samples(*args, **kwargs)
        self._pairs = sum(len(batch[KEYS]) for batch in batches) // 2
        if batches:
            tokens = torch.stack([(batch["labels"][::2, 1:] != IGNORED).sum() for batch in batches]).sum()
            self._chosen_tokens = self.accelerator.reduce(tokens.float().to(self.args.device), "mean")
        return batches, self._pairs  # with a count, the Trainer leaves the loss as it is

    def _loss(self, model: Any, inputs: dict[str, Any], *_: Any, **__: Any) -> Tensor:
        by_token = token_log_probs(model, model_inputs(inputs))
        if OWN_LENGTHS in inputs:
            by_row = torch.stack([own.sum() for own in by_token[0].split(inputs[OWN_LENGTHS])])
        else:
            by_row = by_token.sum(1)
        reference = self._reference_of(inputs[KEYS][::2]).to(by_row.device)
        loss = self.task.objective.loss(by_row.view(-1, 2), reference, self._pairs, self._chosen_tokens)
        return loss.to(self.args.device)

    def _reference_of(self, keys: Any) -> Tensor:
        return torch.tensor([self.reference[key] for key in keys.tolist()])

    def prediction_step(self, model: Any, inputs: dict[str, Any], *args: Any, **kwargs: Any) -> tuple[Any, Any, Any]:
        if KEYS not in inputs:
            return super().prediction_step(model, inputs, *args, **kwargs)
        parts = self.packer.split(model, inputs) if self.packer else [MicroBatch.of_batch(inputs)]
        parts = [part._replace(inputs=model_inputs(part.inputs)) for part in parts]
        losses, tokens = row_losses(model, parts, self.args.device, chunks=not self.is_fsdp_enabled)
        return None, -losses.view(-1, 2), (tokens.view(-1, 2), inputs[KEYS][::2].to(tokens.device))

    def scores_of(self, predictions: Any, labels: Any) -> dict[str, float]:
        if not isinstance(labels, tuple):
            return super().scores_of(predictions, labels)
        if not self.reference:  # it is being computed
            return {}
        tokens, keys = labels
        return self.task.objective.scores(torch.tensor(predictions), self._reference_of(keys), torch.tensor(tokens))


def _read(path: Path, needed: set[int]) -> dict[int, list[float]]:
    try:
        stored = json.loads(path.read_bytes())
        version, reference = stored["format_version"], {int(key): both for key, both in stored["log_probs"].items()}
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(
            f"{path} is missing or damaged, and the run cannot resume without its reference. Put it back, or start "
            "again with --overwrite_output_dir."
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} was written by a later flora-hf (format {version}). Upgrade flora-hf.")
    if missing := needed - reference.keys():
        raise ValueError(f"{path} lacks {len(missing):,} of these pairs. Resume with the --test_file that the run had.")
    return reference


def _turn_off_dropout(model: nn.Module) -> None:
    """The reference had none. The config keeps its values, so the saved model is as it came."""
    for module in model.modules():
        if isinstance(module, nn.Dropout):
            module.p = 0.0
        for name, value in vars(module).items():
            if isinstance(value, float) and name.endswith(("dropout", "dropout_p", "layerdrop", "jitter_noise")):
                vars(module)[name] = 0.0
