"""Lightning wraps the model before it asks for the optimizer, and may run backward inside the wrapper's forward."""

import os
import subprocess
import sys
from pathlib import Path

import lightning
import torch
from torch import nn

from flora_hf import Flora
from tests import launch


class Autoencoder(lightning.LightningModule):
    def __init__(self, automatic):
        super().__init__()
        torch.manual_seed(0)
        self.automatic_optimization = automatic
        self.layers = nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, 16))

    def training_step(self, rows):
        loss = (self.layers(rows) - rows).square().mean()
        if self.automatic_optimization:
            return loss
        self.manual_backward(loss)
        self.optimizers().step()
        self.optimizers().zero_grad()
        return None

    def configure_optimizers(self):
        return Flora(self, 1e-2, rank=4)


def train(rank=0, processes=1):
    results = {}
    for automatic in (True, False):
        module, rows = Autoencoder(automatic), torch.randn(32, 16)
        lightning.Trainer(
            accelerator="cpu", devices=processes, strategy="ddp" if processes > 1 else "auto", max_epochs=1,
            use_distributed_sampler=False, logger=False, enable_checkpointing=False, enable_progress_bar=False,
            **({"accumulate_grad_batches": 2, "gradient_clip_val": 0.1} if automatic else {}),
        ).fit(module, torch.utils.data.DataLoader(rows[rank::processes], batch_size=8 // processes))  # fmt: skip
        results[automatic] = module.state_dict()
    return results


def test_two_processes_give_the_result_of_one(tmp_path):
    command = launch.torchrun("-m", __name__, tmp_path)
    done = subprocess.run(command, env=launch.ENVIRONMENT, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr[-4000:]
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, train(), rtol=0, atol=1e-4)


if __name__ == "__main__":
    own_rank = int(os.environ["RANK"])
    torch.save(train(own_rank, 2), Path(sys.argv[1]) / f"{own_rank}.pt")
    torch.distributed.barrier()
    os._exit(0)  # gloo's threads can abort an ordinary exit
