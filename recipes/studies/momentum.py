"""Compares `Flora` with and without momentum, and with both values of `transfer`. A variant is an `optim_args`."""

from collections.abc import Iterator

import torch
from small_model import run_study

from flora_hf import Flora, FloraConfig


def train(model: torch.nn.Module, batches: Iterator[torch.Tensor], variant: str, lr: float, seed: int) -> None:
    if variant == "adamw":
        optimizer = torch.optim.AdamW(model.parameters(), lr, weight_decay=0)
    else:
        optimizer = Flora(model, lr, config=FloraConfig.from_optim_args(f"{variant},update=adafactor,seed={seed}"))
    for batch in batches:
        model(batch, labels=batch).loss.backward()
        optimizer.step()
        optimizer.zero_grad()


if __name__ == "__main__":
    grid = {
        "adamw": [5e-4, 1e-3, 2e-3],
        "rank=full,beta1=0.9,factored=false": [5e-4, 1e-3, 2e-3],
        "rank=full": [2.5e-4, 5e-4, 1e-3],
        "rank=32": [5e-4, 1e-3, 2e-3],
        "rank=32,beta1=0.9,kappa=50": [5e-4, 1e-3, 2e-3],
        "rank=32,beta1=0.9,kappa=1": [1e-3],
        "rank=32,beta1=0.9,kappa=1,transfer=paper": [1e-3],
        "rank=32,beta1=0.9,kappa=50,transfer=paper": [1e-3],
        "rank=32,beta1=0.9,kappa=1,projection=gaussian": [1e-3],
        "rank=32,beta1=0.9,kappa=1,projection=gaussian,transfer=paper": [1e-3],
        "rank=32,beta1=0.9,kappa=10,projection=gaussian,transfer=paper": [1e-3],
        "rank=32,beta1=0.9": [1e-3],
    }
    run_study("momentum", train, grid)
