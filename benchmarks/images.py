"""SmolVLM-256M-Instruct learns to read drawn labels into JSON, with `flora-hf train chat` and with LoRA(32) in TRL.

    python benchmarks/images.py quality FOLDER    the held-out loss and exact match, also with shuffled images
    python benchmarks/images.py cost FOLDER       the time of a step and the process's peak memory

Each run is a process of its own. `quality` keeps each result in FOLDER, and goes on where it stopped.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import torch
import transformers as hf
from image_rows import cache_tower, load_rows, write_rows
from PIL import Image

from flora_hf.app.recipe.callbacks.memory import process_peak_mib

MODEL, IMAGE_TOKENS, ONE_TILE = "HuggingFaceTB/SmolVLM-256M-Instruct", 64, {"longest_edge": 512}
TRAIN_ROWS, TEST_ROWS, BATCH, TIMED_STEPS = 192, 48, 4, 3
LORA_RATES = (1e-3, 2e-3)


class StepTimes(hf.TrainerCallback):
    """From the end of one step to the end of the next, so that reading the images counts for both methods."""

    def __init__(self):
        self.ends = []

    def on_train_begin(self, *args, **kwargs):
        self.ends.append(time.perf_counter())

    def on_step_end(self, *args, **kwargs):
        self.ends.append(time.perf_counter())
        self.peak = process_peak_mib()

    def figures(self):
        first, later = self.ends[1] - self.ends[0], (self.ends[-1] - self.ends[1]) / (len(self.ends) - 2)
        return {"first_step_seconds": round(first, 2), "step_seconds": round(later, 2), "peak_process_mib": self.peak}


def train_flora(rows, output, checkpointing, times):
    from flora_hf.app.cli.main import main

    hf.trainer.DEFAULT_CALLBACKS.append(times)
    flags = ["--model_name_or_path", MODEL, "--train_file", rows, "--output_dir", output, "--overwrite_output_dir"]
    flags += ["--max_image_tokens", IMAGE_TOKENS, "--total_batch_size", BATCH, "--num_train_epochs", 1]
    flags += ["--dtype", "float32", "--use_cpu", True, "--do_eval", False, "--do_predict", False]
    flags += ["--save_strategy", "no", "--activation_checkpointing", checkpointing]
    main(["train", "chat", *map(str, flags)])
    return lambda: hf.AutoModelForMultimodalLM.from_pretrained(output)


def train_lora(rows, output, checkpointing, times, rate):
    """The adapters are on the linear layers that the other run trains, in the language model and the projector."""
    import datasets
    import peft
    import trl

    examples = [
        {"prompt": asked(row), "completion": replied(row), "images": [str(rows.parent / row["image"])]}
        for row in load_rows(rows)
    ]
    data = datasets.Dataset.from_list(examples).cast_column("images", datasets.List(datasets.Image()))
    args = trl.SFTConfig(
        output, per_device_train_batch_size=BATCH, num_train_epochs=1, learning_rate=rate, max_length=None, bf16=False,
        gradient_checkpointing=checkpointing, use_cpu=True, save_strategy="no", report_to="none",
    )  # fmt: skip
    adapters = peft.LoraConfig(r=32, lora_alpha=32, target_modules=r".*(text_model|connector).*proj")
    options = {"train_dataset": data, "processing_class": processor(), "peft_config": adapters, "callbacks": [times]}
    trainer = trl.SFTTrainer(base_model(), args, **options)
    trainer.train()
    return lambda: trainer.model.merge_and_unload()


def base_model():
    return hf.AutoModelForMultimodalLM.from_pretrained(MODEL, dtype=torch.float32)


def processor():
    return hf.AutoProcessor.from_pretrained(MODEL, size=ONE_TILE)


def asked(row):
    return [{"role": "user", "content": [{"type": "image"}, {"type": "text", "text": row["question"]}]}]


def replied(row):
    return [{"role": "assistant", "content": [{"type": "text", "text": row["answer"]}]}]


@torch.no_grad()
def scores(model, path, shuffles):
    """With plain transformers, for every method. The loss covers each reply through its stop token."""
    own, rows, model = processor(), load_rows(path), model.eval().requires_grad_(False)
    images = [[Image.open(path.parent / row["image"])] for row in rows]
    prompt, losses = own.apply_chat_template(asked(rows[0]), add_generation_prompt=True), []
    start = own(text=prompt, images=images[0], return_tensors="pt")["input_ids"].shape[1]
    for row, image in zip(rows, images, strict=True):
        inputs = own(
            text=own.apply_chat_template(asked(row) + replied(row)).rstrip(), images=image, return_tensors="pt"
        )
        labels = inputs["input_ids"][0, start:]
        logits = model(**inputs, logits_to_keep=len(labels) + 1).logits[0, :-1]
        losses.append(torch.nn.functional.cross_entropy(logits, labels, reduction="none"))

    def exact_match(shown):
        inputs = own(text=[prompt] * len(rows), images=shown, return_tensors="pt")
        ids = model.generate(**inputs, max_new_tokens=48, do_sample=False, use_cache=True)[:, start:]
        replies = own.batch_decode(ids, skip_special_tokens=True)
        return sum(reply.strip() == row["answer"] for reply, row in zip(replies, rows, strict=True))

    result = {"loss": round(float(torch.cat(losses).mean()), 4), "rows": len(rows), "exact": exact_match(images)}
    return result | ({"exact_with_shuffled_images": exact_match(images[1:] + images[:1])} if shuffles else {})


def run_one(args):
    is_quality, times, output = args.mode == "quality", StepTimes(), args.folder / f"{args.mode}-{args.run}"
    rows = write_rows(args.folder, "train", TRAIN_ROWS if is_quality else BATCH * TIMED_STEPS)
    if is_quality:
        cache_tower(args.folder / "tower")
    if args.run == "base":
        load = base_model
    elif args.run == "flora":
        load = train_flora(rows, output, args.checkpointing, times)
    else:
        load = train_lora(rows, output, args.checkpointing, times, float(args.run.removeprefix("lora-")))
    test = write_rows(args.folder, "test", TEST_ROWS)
    result = scores(load(), test, args.run == "flora") if is_quality else times.figures()
    Path(f"{output}.json").write_text(json.dumps(result))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mode", choices=["quality", "cost"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--checkpointing", action="store_true", help="for both methods")
    parser.add_argument("--run", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.run:
        run_one(args)
        return
    args.folder.mkdir(parents=True, exist_ok=True)
    lora = [f"lora-{rate:g}" for rate in LORA_RATES]
    for run in ["flora", *lora, "base"] if args.mode == "quality" else ["flora", lora[0]]:
        path = args.folder / f"{args.mode}-{run}.json"
        if args.mode == "cost" or not path.exists():
            with path.with_suffix(".log").open("w") as log:
                subprocess.run([sys.executable, *sys.argv, "--run", run], check=True, stdout=log, stderr=log)
        print(f"{run:12}", path.read_text(), flush=True)


if __name__ == "__main__":
    main()
