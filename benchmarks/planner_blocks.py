"""The planner beside the measured peak of one update, on a few blocks of a large model's shape, with checkpointing.

python benchmarks/planner_blocks.py meta-llama/Llama-3.1-8B --blocks 4 --optim_args rank=128 --tokens 640
"""

import argparse
import gc
import tempfile

import torch
import transformers as hf

from flora_hf.app.models.configs import load_model_config
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.predict import build_without_weights, predict
from flora_hf.app.plan.workload import Workload, this_device
from flora_hf.app.recipe.callbacks.memory import PeakMemory
from flora_hf.compat.transformers import checkpointing_option


def first_blocks(name: str, count: int) -> hf.PreTrainedConfig:
    text = (config := load_model_config(name)).get_text_config()
    text.num_hidden_layers = count
    if getattr(text, "layer_types", None):
        text.layer_types = text.layer_types[:count]
    return config


def random_model(config: hf.PreTrainedConfig, dtype: torch.dtype, device: str | None = None) -> torch.nn.Module:
    """A large matrix repeats one random row, which is quicker to draw and takes the same memory."""
    place = device or torch.accelerator.current_accelerator(True) or "cpu"
    model = build_without_weights(config, dtype).to_empty(device=place)
    model.tie_weights()
    for tensor in (*model.parameters(), *model.buffers()):
        if not tensor.is_floating_point():  # such as the sizes by which n-grams are hashed
            tensor.fill_(7)
            continue
        tensor.detach().copy_(torch.randn(tensor.shape if tensor.numel() < 2**20 else tensor.shape[-1]) * 0.02)
    return model


def measure(model: torch.nn.Module, optim_args: str, tokens: int, accumulation: int) -> int:
    rows = [{"input_ids": row, "labels": row} for row in torch.randint(1000, (accumulation, tokens))]
    with tempfile.TemporaryDirectory() as folder:
        arguments = hf.TrainingArguments(
            folder, optim="flora", optim_args=optim_args, max_steps=1, per_device_train_batch_size=1,
            gradient_accumulation_steps=accumulation, use_cpu=this_device() == "cpu", save_strategy="no",
            report_to="none", disable_tqdm=True, **{checkpointing_option(): True},
        )  # fmt: skip
        trainer = hf.Trainer(model, arguments, train_dataset=rows)
        trainer.remove_callback(hf.PrinterCallback)
        gc.collect()
        with PeakMemory(model) as memory:
            trainer.train()
    return memory.bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", help="hub name or folder; only its config is read")
    parser.add_argument("--blocks", type=int, default=2)
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], default="bfloat16")
    parser.add_argument("--optim_args", default="")
    parser.add_argument("--tokens", nargs="+", type=int, default=[256, 2048])
    parser.add_argument("--accumulation", type=int, default=2)
    args = parser.parse_args()
    config, dtype = first_blocks(args.model, args.blocks), getattr(torch, args.dtype)
    model, meta_model = random_model(config, dtype), build_without_weights(config, dtype)
    for tokens in args.tokens:
        workload = Workload(1, tokens, tokens, True, this_device(), accumulation=args.accumulation)
        predicted = predict(meta_model, Method.flora(args.optim_args), workload)
        peaks = predicted.peak, measure(model, args.optim_args, tokens, args.accumulation)
        total, rest = (" / ".join(f"{(peak - base) / 2**20:,.0f}" for peak in peaks) for base in (0, predicted.weights))
        print(f"{tokens} tokens, predicted / measured: {total} MiB, or {rest} without the weights", flush=True)


if __name__ == "__main__":
    main()
