"""Memory by category over four updates, as in the paper's profile, on real tensors and random tokens.

The bytes alive are counted after every operation, so what a kernel allocates and frees inside itself is not.
"""

import argparse
import json
import weakref
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from flora_hf import Flora
from flora_hf.app.models import configs as models
from flora_hf.app.models.lora import add_lora
from flora_hf.app.plan.allocations import Allocations
from flora_hf.compat import transformers as compat

UPDATES, POINTS, RANK = 4, 240, 128
CATEGORIES = ("Weights", "Optimizer state", "Gradients", "Activations and temporaries")
METHODS = ("AdamW", "LoRA", "FLORA")


class Categories(Allocations):
    """Records when each storage is allocated and freed. `mark` sets its category later, once its use is known."""

    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__(permanent := [*model.parameters(), *model.buffers()])
        self.weights = sum(tensor.nbytes for tensor in permanent)
        self.lives: list[dict[str, int]] = []
        self.by_address: dict[int, dict[str, int]] = {}

    def _allocated(self, storage: torch.UntypedStorage) -> None:
        super()._allocated(storage)
        life = {"bytes": storage.nbytes(), "born": len(self.history), "category": len(CATEGORIES) - 1}
        self.lives.append(life)
        self.by_address[storage.data_ptr()] = life
        weakref.finalize(storage, lambda: life.update(died=len(self.history)))

    def mark(self, tensors: Iterable[Any], category: str) -> None:
        for tensor in tensors:
            if isinstance(tensor := getattr(tensor, "sketch", tensor), Tensor):
                self.by_address[tensor.untyped_storage().data_ptr()]["category"] = CATEGORIES.index(category)

    def timeline(self) -> np.ndarray:
        """Return the MiB of each category at the peak of each of `POINTS` equal intervals."""
        sizes = np.zeros((len(CATEGORIES), len(self.history)))
        sizes[0] = self.weights
        for life in self.lives:
            sizes[life["category"], life["born"] : life.get("died")] += life["bytes"]
        intervals = np.array_split(sizes, POINTS, axis=1)
        return np.stack([part[:, part.sum(0).argmax()] for part in intervals], 1) / 2**20


def make_optimizers(model: Any, method: str, lean: bool, memory: Categories) -> list[torch.optim.Optimizer]:
    """With `lean`, weights update as soon as their gradients are complete."""
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    for weight in weights:
        weight.register_post_accumulate_grad_hook(lambda done: memory.mark([done.grad], "Gradients"))
    if method == "FLORA":
        return [Flora(model, 1e-5, rank=RANK, beta1=0.9, layerwise=lean, chunked_loss=True)]
    if not lean:
        return [torch.optim.AdamW(weights, 1e-5, fused=True)]
    each = {weight: torch.optim.AdamW([weight], 1e-5, fused=True) for weight in weights}

    def update(weight: Tensor) -> None:
        each[weight].step()
        weight.grad = None

    for weight in weights:
        weight.register_post_accumulate_grad_hook(update)
    return list(each.values())


def profile(args: argparse.Namespace, method: str, lean: bool) -> np.ndarray:
    torch.manual_seed(0)
    config = models.load_model_config(args.model)
    model = models.auto_class(config).from_config(config).train()
    if lean:
        compat.enable_checkpointing(model)
    model = add_lora(model, RANK) if method == "LoRA" else model
    inputs = torch.randint(config.vocab_size, (args.batch_size, args.seq_len))
    labels = inputs[:, : args.target_len].clone() if config.is_encoder_decoder else inputs
    with Categories(model) as memory:
        optimizers = make_optimizers(model, method, lean, memory)
        for _ in range(UPDATES):
            model(input_ids=inputs, labels=labels, use_cache=False).loss.backward()
            for optimizer in optimizers:
                optimizer.step()
                optimizer.zero_grad()
        states = [state for optimizer in optimizers for state in optimizer.state.values()]
        memory.mark([value for state in states for value in state.values()], "Optimizer state")
        return memory.timeline()


def plot(timelines: dict[str, np.ndarray], title: str, path: Path) -> None:
    figure = Figure((11, 5.6), layout="constrained")
    for axes, (name, sizes) in zip(
        figure.subplots(2, 3, sharex=True, sharey="row").flat, timelines.items(), strict=True
    ):
        layers = axes.stackplot(np.linspace(0, UPDATES, POINTS), sizes)
        axes.set_title(f"{name}: {sizes.sum(0).max():,.0f} MiB", fontsize="medium")
    figure.legend(layers, CATEGORIES, loc="outside upper center", ncols=4, frameon=False, title=title)
    figure.supxlabel("Updates, by count of operations")
    figure.supylabel("MiB")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="google-t5/t5-small", help="hub name or folder; only its config is read")
    parser.add_argument("--batch-size", type=int, default=4)
    parser.add_argument("--seq-len", type=int, default=512)
    parser.add_argument("--target-len", type=int, default=128, help="of an encoder-decoder")
    parser.add_argument("--json", type=Path, required=True, help="write each category's share of the peaks here")
    parser.add_argument("--plot", type=Path, required=True)
    args = parser.parse_args()
    timelines = {
        method + ", checkpointing, layer-wise" * lean: profile(args, method, lean)
        for lean in (False, True)
        for method in METHODS
    }
    peaks = {
        name: dict(zip(CATEGORIES, sizes[:, sizes.sum(0).argmax()].round(1).tolist(), strict=True))
        for name, sizes in timelines.items()
    }
    settings = {name: value for name, value in vars(args).items() if name not in ("json", "plot")}
    versions = {package: version(package) for package in ("torch", "transformers")}
    args.json.write_text(json.dumps({"settings": settings, "versions": versions, "results": peaks}, indent=1) + "\n")
    plot(timelines, f"{args.model}, {args.batch_size} × {args.seq_len} tokens", args.plot)


if __name__ == "__main__":
    main()
