"""The fused path of stacked experts beside the fallback and LoRA, on a small model with Qwen3-MoE's proportions."""

import tempfile

import transformers
from compare import parser, run_job, table

CONFIG = transformers.Qwen3MoeConfig(
    vocab_size=8192, hidden_size=1024, moe_intermediate_size=384, num_experts=32, num_experts_per_tok=4,
    num_hidden_layers=4, num_attention_heads=8, num_key_value_heads=2, head_dim=128,
)  # fmt: skip
METHODS = {
    "LoRA, rank 32": {"method": "lora:32"},
    "FLORA, rank 32, fallback": {"method": "flora:rank=32,embeddings=true", "fuse_experts": False},
    "FLORA, rank 32": {"method": "flora:rank=32,embeddings=true"},
}


def main() -> None:
    flags = parser()
    flags.set_defaults(seq_len=512, accumulation=4, updates=2, rounds=2)
    args, results = flags.parse_args(), {}
    with tempfile.TemporaryDirectory() as folder:
        CONFIG.save_pretrained(folder)
        for _ in range(args.rounds):
            for name, method in METHODS.items():
                result = run_job(vars(args) | {"model": folder} | method)
                results[name] = min(result, results.get(name, result), key=lambda row: row["seconds"])
    print(table(results))


if __name__ == "__main__":
    main()
