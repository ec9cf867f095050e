"""The paper's pilot: LoRA trains like one fixed random projection, and redrawing that comes close to full SGD.

Only the update of the 768 × 768 layer differs between the methods. Each runs with the other layers trained, and
with them frozen, where the limit on rank cannot be made up for.
"""

import argparse
import json
from pathlib import Path

import fashion_mnist
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from flora_hf import __version__
from flora_hf.optim.projections import Gaussian

SETTINGS = {"width": 768, "rank": 8, "lr": 0.01, "batch": 32, "updates": 3750, "logged_every": 125, "seed": 0}
METHODS = ("SGD", "LoRA", "LoRA, B alone", "Fixed projection", "Redrawn projection")
OTHER_LAYERS = ("trained", "frozen")


class Net(nn.Module):
    def __init__(self, method: str, others: str) -> None:
        super().__init__()
        width, rank = SETTINGS["width"], SETTINGS["rank"]
        self.first, self.patched, self.last = nn.Linear(28 * 28, width), nn.Linear(width, width), nn.Linear(width, 10)
        self.requires_grad_(others == "trained")
        self.patched.weight.requires_grad_("LoRA" not in method)
        self.a = nn.Parameter(projection(0).matrix, requires_grad=method == "LoRA")
        self.b = nn.Parameter(torch.zeros(width, rank), requires_grad="LoRA" in method)

    def forward(self, images: Tensor) -> Tensor:
        hidden = self.first(images).relu()
        return self.last((self.patched(hidden) + hidden @ self.a.T @ self.b.T).relu())


def projection(number: int) -> Gaussian:
    return Gaussian(SETTINGS["width"], SETTINGS["rank"], f"{SETTINGS['seed']}/{number}", torch.device("cpu"))


def train(method: str, others: str, images: Tensor, labels: Tensor) -> list[float]:
    """The mean training loss over each interval of `logged_every` updates."""
    torch.manual_seed(SETTINGS["seed"])
    net, losses = Net(method, others), []
    optimizer = torch.optim.SGD(net.parameters(), SETTINGS["lr"])
    for update, rows in enumerate(torch.randint(len(images), (SETTINGS["updates"], SETTINGS["batch"]))):
        loss = nn.functional.cross_entropy(net(images[rows]), labels[rows])
        loss.backward()
        if "projection" in method:
            drawn = projection(update if method.startswith("Redrawn") else 0)
            net.patched.weight.grad = drawn.expand(drawn.compress(net.patched.weight.grad))
        optimizer.step()
        optimizer.zero_grad()
        losses.append(loss.item())
    return [round(mean, 4) for mean in torch.tensor(losses).view(-1, SETTINGS["logged_every"]).mean(1).tolist()]


def plot(curves: dict[str, dict[str, list[float]]], path: Path) -> None:
    figure = Figure((10, 3.8), layout="constrained")
    updates = range(SETTINGS["logged_every"], SETTINGS["updates"] + 1, SETTINGS["logged_every"])
    for axes, others in zip(figure.subplots(1, len(curves)), curves, strict=True):
        for (method, losses), line in zip(curves[others].items(), ("-", "-", "--", ":", "--"), strict=True):
            axes.plot(updates, losses, line, label=f"{method}: {losses[-1]:.3f}")
        axes.set(xlabel="Update", ylabel="Training loss", title=f"Other layers {others}")
        axes.legend(frameon=False, title="Last loss")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=fashion_mnist.HELP)
    parser.add_argument("--json", type=Path, required=True, help="write the curves here")
    parser.add_argument("--plot", type=Path, required=True, help="draw them here")
    args = parser.parse_args()
    images, labels = map(torch.tensor, fashion_mnist.read(args.data, "train"))
    rows = images.flatten(1) / 255, labels.long()
    curves = {others: {method: train(method, others, *rows) for method in METHODS} for others in OTHER_LAYERS}
    versions = {"flora-hf": __version__, "torch": torch.__version__}
    args.json.write_text(json.dumps({"settings": SETTINGS, "versions": versions, "curves": curves}) + "\n")
    plot(curves, args.plot)


if __name__ == "__main__":
    main()
