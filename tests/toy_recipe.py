"""Folders with a toy model, a tokenizer and data, for running `flora-hf train` in seconds."""

import json
import random

import transformers as hf
from tokenizers import Tokenizer, models, pre_tokenizers, processors

from flora_hf.app.cli.main import main
from flora_hf.app.files.configs import load_config
from tests import shallow

WORDS = [f"w{index}" for index in range(12)]


def tokenizer(name):
    vocabulary = {token: index for index, token in enumerate(["<pad>", "</s>", "<unk>", "copy", ":", *WORDS])}
    core = Tokenizer(models.WordLevel(vocabulary, "<unk>"))
    core.pre_tokenizer = pre_tokenizers.Whitespace()
    if name == "t5":
        core.post_processor = processors.TemplateProcessing(single="$A </s>", special_tokens=[("</s>", 1)])
    padding = {"pad_token": "<pad>"} if name == "t5" else {}  # GPT-2 has none
    return hf.PreTrainedTokenizerFast(tokenizer_object=core, eos_token="</s>", unk_token="<unk>", **padding)


def create(folder, name):
    """Return the path of a config whose task is to copy a few words."""
    dropout = {"dropout_rate": 0.05} if name == "t5" else {"resid_pdrop": 0.05}
    shallow.build(name, eos_token_id=1, vocab_size=17, **dropout).save_pretrained(folder / "model")
    tokenizer(name).save_pretrained(folder / "model")
    settings = {
        "extends": "t5-small-xsum" if name == "t5" else "gpt2-iwslt", "model_name_or_path": str(folder / "model"),
        "source_prefix": "copy ", "source_suffix": "" if name == "t5" else " :", "max_source_length": 12,
        "max_target_length": 8, "optim_args": {"rank": 8}, "learning_rate": 1e-2, "per_device_train_batch_size": 2,
        "gradient_accumulation_steps": 2, "max_steps": 6, "eval_steps": 2, "save_steps": 2, "disable_tqdm": True,
        "per_device_eval_batch_size": 3, "dataset_name": None, "use_cpu": True,
    }  # fmt: skip
    chance = random.Random(0)
    for split, count in {"train": 150, "validation": 6, "test": 13}.items():
        starts = [chance.randrange(7) for _ in range(count)]
        texts = [" ".join(WORDS[start : start + 4 + start % 3]) for start in starts]
        rows = [{"document": t, "summary": t} if name == "t5" else {"translation": {"de": t, "en": t}} for t in texts]
        (folder / f"{split}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        settings[f"{split}_file"] = str(folder / f"{split}.jsonl")
    (config := folder / "toy.json").write_text(json.dumps(settings))
    config.write_text(json.dumps(load_config(config)))  # so that no run has to parse the YAML that it extends
    return config


def arguments(config, output, *flags):
    return ["train", str(config), "--output_dir", str(output), *map(str, flags)]


def train(config, output, *flags):
    main(arguments(config, output, *flags))
    return results(output)


def results(output):
    return json.loads((output / "all_results.json").read_text())


def final_weights(output):
    return (output / "model.safetensors").read_bytes()
