"""`flora-hf train`, with the authors' package doing the accumulation and the updates.

It takes the rank from `optim_args`, which the Trainer's own Adafactor ignores. The package updates its weights in
hooks and clears their gradients. That leaves the embeddings and the head to Adafactor, uncompressed, as in the paper.
"""

import sys
from typing import Any

import flora_opt
import torch
import transformers

from flora_hf import FloraConfig
from flora_hf.app.cli.main import main


class AuthorsFlora(transformers.TrainerCallback):
    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if args.optim != "adafactor" or args.gradient_accumulation_steps < 2 or args.max_grad_norm:
            raise ValueError("flora-opt needs optim=adafactor, accumulation and max_grad_norm=0.")
        if 0 < state.global_step < state.max_steps:
            raise ValueError(f"flora-opt's state is not in the checkpoint. Delete {args.output_dir} and start again.")
        model = kwargs["model"]
        uncompressed = {model.get_input_embeddings().weight, model.get_output_embeddings().weight}
        uncompressed |= {module.weight for module in model.modules() if isinstance(module, torch.nn.Embedding)}
        weights = [weight for weight in model.parameters() if weight not in uncompressed]
        self.optimizer = flora_opt.Flora(weights, args.learning_rate, scale_parameter=False, relative_step=False)
        self.accelerator = flora_opt.FloraAccelerator(
            accumulation_compression_rank=FloraConfig.from_optim_args(args.optim_args).rank,
            gradient_accumulation_steps=args.gradient_accumulation_steps,
        )
        self.accelerator.prepare_optimizer(self.optimizer)

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.optimizer.param_groups[0]["lr"] = kwargs["lr_scheduler"].get_last_lr()[0]


if __name__ == "__main__":
    transformers.trainer.DEFAULT_CALLBACKS.append(AuthorsFlora)
    main(["train", *sys.argv[1:]])
