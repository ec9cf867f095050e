"""The planner's predictions beside measured peaks."""

import tempfile

import torch
import transformers
from compare import parser, run_job

from flora_hf.app.models.configs import load_model_config
from flora_hf.app.plan.methods import METHODS
from flora_hf.app.plan.predict import build_without_weights, predict
from flora_hf.app.plan.workload import Workload

COMPARED = ("adamw", "adafactor", "lora:32", "flora:rank=32,embeddings=true")
LLAMA = transformers.LlamaConfig(
    hidden_size=512, intermediate_size=1376, num_hidden_layers=8, num_attention_heads=8, vocab_size=32000
)


def main() -> None:
    transformers.logging.set_verbosity_error()
    device = "gpu" if torch.accelerator.is_available() else "cpu"
    print(f"| Model | {' | '.join(f'`{name}`' for name in COMPARED)} |\n| --- {'| ---: ' * len(COMPARED)}|")
    with tempfile.TemporaryDirectory() as llama:
        LLAMA.save_pretrained(llama)
        cases = [
            ("GPT-2", "openai-community/gpt2", "float32", False),
            ("T5-small", "google-t5/t5-small", "float32", False),
            ("Llama, 58M, bf16, checkpointing", llama, "bfloat16", True),
        ]
        for title, name, dtype, checkpointing in cases:
            workload = Workload(1, 192, 192, checkpointing, device, accumulation=2)
            job = vars(parser().parse_args([])) | vars(workload) | {"model": name, "dtype": dtype, "autocast": False}
            model, cells = build_without_weights(load_model_config(name), getattr(torch, dtype)), []
            for method in sorted((m for m in METHODS if m.name in COMPARED), key=lambda m: COMPARED.index(m.name)):
                predicted = predict(model, method, workload).peak / 2**20
                measured = run_job(job | {"method": method.name, "accumulation": 2, "updates": 0})["peak_mib"]
                cells.append(f"{predicted:,.0f} / {measured:,.0f} ({predicted / measured - 1:+.1%})")
            print(f"| {title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
