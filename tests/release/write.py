"""Stores what a release writes, and the weights that it goes on to, in `data/COMMIT`.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/release/write.py COMMIT

Every path inside is relative, so the folder can be copied anywhere.
"""

import contextlib
import json
import os
import re
import shutil
import sys
from pathlib import Path

import transformers as hf

import flora_hf
from flora_hf.app.cli.main import main
from tests import tiny, toy_chat, toy_pairs, toy_recipe

SWEEP = """\
config: toy.json
settings: {max_steps: 2}
reference: Whole
methods:
  Untrained: {settings: {do_train: false}}
  Whole: {settings: {optim: adafactor}}
  Rank 4: {settings: {optim_args: rank=4}, grid: {learning_rate: [1e-2, 2e-2]}}
"""
CHAT = [
    "--train_file", "chat.jsonl", "--total_batch_size", 4, "--max_steps", 6, "--save_steps", 3, "--save_total_limit", 2,
]  # fmt: skip
# Each is a run of `flora-hf train chat`, with the flags that repeat its command.
CHAT_RUNS = {
    "chat": [*CHAT, "--optim_args", "rank=8", "--base_learning_rate", 1e-2],
    "offloaded-chat": [
        *CHAT, "--optim_args", "rank=4,embeddings=true", "--learning_rate", 1e-2, "--memory", "200KiB",
        "--per_device_train_batch_size", 1, "--activation_checkpointing", "true",
    ],
}  # fmt: skip
_PACKED = [*CHAT[2:], "--optim_args", "rank=8", "--learning_rate", 1e-2, "--train_val_split", 0.2]
# The config and the flags of runs whose files give each prompt several rows.
PACKED_RUNS = {
    "packed-chat": ("chat", [*_PACKED, "--train_file", "prompts.jsonl", "--replay_file", "self"]),
    "preference": ("preference", [*_PACKED, "--train_file", "pairs.jsonl", "--max_reply_length", 2]),
}


def offloaded_trainer():
    """A script's Trainer, whose model has its blocks and its head on the disk."""
    places = {"model.layers": "disk", "lm_head": "disk"}
    places |= dict.fromkeys(["model.embed_tokens", "model.norm", "model.rotary_emb"], "cpu")
    model = hf.AutoModelForCausalLM.from_pretrained("chat-model", device_map=places, offload_folder="offload")
    return tiny.trainer("offloaded-script", model, max_steps=6, save_strategy="steps", save_steps=3)


def experts_trainer():
    """A script's Trainer for a mixture of experts, one of whose two stacks has more rows than columns."""
    model = tiny.build("mixtral", num_hidden_layers=1, intermediate_size=16)
    options = {"optim_args": "rank=5,beta1=0.9,kappa=2", "save_strategy": "steps", "save_steps": 3}
    return tiny.trainer("experts-script", model, max_steps=6, **options)


def interrupt(folder):
    """Leave what a kill after the first checkpoint would, and keep the last weights beside it."""
    shutil.move(folder / "checkpoint-6" / "model.safetensors", f"{folder}-end.safetensors")
    for path in folder.iterdir():
        if path.name not in ("checkpoint-3", "run.json", "replayed_samples.json", "reference_log_probs.json"):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def snippets_in(page):
    """The manual's code, apart from what needs other libraries or a GPU."""
    text = re.split("\n## (?:Other libraries|Offloading)\n", page.read_text(encoding="utf-8"))[0]
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


def printed(file, *commands):
    with open(file, "w", encoding="utf-8") as output, contextlib.redirect_stdout(output):
        for command in commands:
            main(command.split())


def write_packed_runs():
    toy_chat.save_model(Path("small-model"), num_hidden_layers=1)
    pairs = [row | {"prompt": toy_pairs.rows(12)[n % 12]["prompt"]} for n, row in enumerate(toy_pairs.rows(36))]
    for number, row in enumerate(pairs):
        row["chosen"] = [{"role": "assistant", "content": f"It is {number}"}]
    toy_chat.write(Path("pairs.jsonl"), pairs)
    toy_chat.write(Path("prompts.jsonl"), [{"messages": row["prompt"] + row["chosen"]} for row in pairs])
    for name, (config, flags) in PACKED_RUNS.items():
        toy_chat.train("small-model", Path(name), *flags, config=config)
        shutil.copy(Path(name, "held_out.txt"), f"{name}-held-out.txt")
        interrupt(Path(name))

    toy_chat.train("small-model", Path("finished"), *_PACKED, "--train_file", "prompts.jsonl", "--save_strategy", "no")
    main(["export", "finished", "--to", "lora", "--rank", "4", "--use_cpu"])


def write():
    options = "rank=5,embeddings=true,beta1=0.9,kappa=2"
    tiny.trained("script", optim_args=options, max_steps=6, save_strategy="steps", save_steps=3)
    interrupt(Path("script"))

    toy_recipe.train(toy_recipe.create(Path(), "t5"), Path("recipe"), "--save_steps", 3)
    interrupt(Path("recipe"))

    toy_chat.save_model(Path("chat-model"), num_hidden_layers=4)
    toy_chat.write_pairs(Path("chat.jsonl"))
    for name, flags in CHAT_RUNS.items():
        toy_chat.train("chat-model", Path(name), *flags)
        interrupt(Path(name))

    write_packed_runs()

    offloaded_trainer().train()
    interrupt(Path("offloaded-script"))
    shutil.rmtree("offload", ignore_errors=True)

    experts_trainer().train()
    interrupt(Path("experts-script"))

    Path("sweep.yaml").write_text(SWEEP)
    main(["sweep", "sweep.yaml", "--results", "sweep.jsonl", "--output_dir", "runs"])
    shutil.rmtree("runs")
    Path(".sweep.jsonl.lock").unlink(missing_ok=True)
    printed("sweep.md", "report sweep.jsonl")

    hf.LlamaConfig(**tiny.ARCHITECTURES["llama"][1]).save_pretrained("shape")
    printed("plan.json", "plan shape --seq-len 32 --device cpu --memory 1GiB --json")

    checkout = Path(flora_hf.__file__).parents[1]
    cells = json.loads((checkout / "recipes" / "quickstart.ipynb").read_text(encoding="utf-8"))["cells"]
    imports = [line.strip() for cell in cells for line in cell["source"] if re.match("(from|import) flora_hf", line)]
    manual = {
        "snippets": [code for page in sorted(checkout.glob("docs/*.md")) for code in snippets_in(page)],
        "imports": imports,
        "configs": sorted(path.stem for path in checkout.glob("configs/*.yaml")),
    }
    Path("manual.json").write_text(json.dumps(manual, indent=1) + "\n")
    one_of_each_task = [
        "chat",
        "preference",
        "summarization",
        "translation",
        "text",
        "text-classification",
        "vit-base-cifar100",
    ]
    printed("help.txt", *(f"train {config} --help" for config in one_of_each_task))


if __name__ == "__main__":
    (target := Path(__file__).parent / "data" / sys.argv[1]).mkdir(parents=True)
    os.chdir(target)
    write()
