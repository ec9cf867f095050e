"""Toy runs to export, and an independent measure of a model's loss on their held-out rows."""

import json

import peft
import torch
import transformers as hf

from flora_hf.app.cli.main import main
from tests import tiny, toy_chat

HELD_OUT = [
    (f"Say {colour}, 9{n}.", f"It is {colour}" + ", please" * n) for n, colour in enumerate(["red", "blue"] * 2)
]


def save_base(folder, name="llama", dtype=torch.float32, **overrides):
    tokenizer = toy_chat.tokenizer()
    overrides |= {"vocab_size": len(tokenizer), "bos_token_id": None, "eos_token_id": tokenizer.eos_token_id}
    build = tiny.build_family if name in tiny.FAMILIES else tiny.build
    build(name, dtype, **overrides).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def data_flags(folder):
    held_out = toy_chat.write(folder / "held.jsonl", [{"question": one, "answer": two} for one, two in HELD_OUT])
    return ["--train_file", toy_chat.write_pairs(folder / "rows.jsonl", 32), "--validation_file", held_out]


def train(base, folder, *flags):
    quick = "--learning_rate", 1e-2, "--total_batch_size", 8, "--do_predict", "false"
    return toy_chat.train(base, folder / "run", *data_flags(folder), *quick, *flags)


def arguments(run, target, output, *flags):
    return ["export", *map(str, (run, "--to", target, "--output_dir", output, "--use_cpu", *flags))]


def export(run, target, output, *flags):
    main(arguments(run, target, output, *flags))
    return json.loads((output / "export.json").read_text())


def load(folder, **options):
    return hf.AutoModelForCausalLM.from_pretrained(folder, **options).eval()


def load_adapter(folder, base, kind=hf.AutoModelForCausalLM):
    """As the manual says to: the oldest transformers cannot load an adapter's norms by itself."""
    if tiny.IS_OLDEST_TRANSFORMERS:
        return peft.PeftModel.from_pretrained(kind.from_pretrained(base), folder).eval()
    return kind.from_pretrained(folder).eval()


@torch.no_grad()
def held_out_loss(model):
    tokenizer, total, count = toy_chat.tokenizer(), 0.0, 0
    for asked, reply in HELD_OUT:
        prompt = tokenizer.apply_chat_template([{"role": "user", "content": asked}], add_generation_prompt=True)
        learned = torch.tensor(tokenizer.encode(f"{reply}<|im_end|>"))
        logits = model(input_ids=torch.tensor([[*prompt.input_ids, *learned[:-1]]])).logits[0, -len(learned) :]
        total += float(torch.nn.functional.cross_entropy(logits.float(), learned, reduction="sum"))
        count += len(learned)
    return total / count
