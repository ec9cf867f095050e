"""Drawn parcel labels for `images.py`, and a cache of what the frozen vision tower makes of them."""

import hashlib
import json
import random
from pathlib import Path

import torch
from PIL import Image, ImageDraw, ImageFont
from transformers.modeling_outputs import BaseModelOutputWithPooling
from transformers.models.idefics3.modeling_idefics3 import Idefics3VisionTransformer

QUESTION = "Read the label into JSON."
COLOURS = {"red": "#d62728", "green": "#2ca02c", "blue": "#1f55d4", "orange": "#ff9f0e"}
CITIES = ["Oslo", "Lima", "Cairo", "Perth", "Quito", "Turin", "Hanoi", "Dakar", "Porto", "Riga", "Kyoto", "Leeds"]
SIDE = 256


def draw_label(path: Path, seed: str) -> dict:
    """Return what the label says."""
    chance = random.Random(seed)
    code = "".join(chance.choices("ABCDEFGHKMNPRSTUVWXZ", k=2)) + str(chance.randrange(100, 1000))
    label = {"to": chance.choice(CITIES), "code": code, "kg": chance.randrange(1, 60), "dot": chance.choice([*COLOURS])}
    image = Image.new("RGB", (SIDE, SIDE), tuple(chance.randrange(215, 256) for _ in range(3)))
    pen, lines = ImageDraw.Draw(image), [f"To {label['to']}", code, f"{label['kg']} kg"]
    for place, line in enumerate(chance.sample(lines, 3)):
        font = ImageFont.load_default(chance.randrange(26, 36))
        pen.text((chance.randrange(10, 80), 15 + 55 * place + chance.randrange(12)), line, "black", font)
    left = chance.randrange(10, SIDE - 60)
    pen.ellipse((left, 195, left + 45, 240), COLOURS[label["dot"]])
    image.save(path)
    return label


def write_rows(folder: Path, split: str, count: int) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    names = [f"{split}-{number}.png" for number in range(count)]
    rows = [
        {"image": name, "question": QUESTION, "answer": json.dumps(draw_label(folder / name, name))} for name in names
    ]
    return save_rows(folder / f"{split}.jsonl", rows)


def save_rows(path: Path, rows: list[dict]) -> Path:
    path.write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
    return path


def load_rows(path: Path) -> list[dict]:
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def cache_tower(folder: Path) -> None:
    """Run the tower once for each image, over all runs. It is frozen, so that changes times and no other result."""
    forward = Idefics3VisionTransformer.forward
    folder.mkdir(parents=True, exist_ok=True)

    def cached(tower, pixel_values, patch_attention_mask, **options):
        assert not any(weight.requires_grad for weight in tower.parameters())
        states = []
        for pixels, mask in zip(pixel_values, patch_attention_mask, strict=True):
            path = folder / f"{hashlib.sha256(pixels.numpy().tobytes()).hexdigest()}.pt"
            if not path.exists():
                torch.save(forward(tower, pixels[None], mask[None], **options).last_hidden_state, path)
            states.append(torch.load(path))
        return BaseModelOutputWithPooling(last_hidden_state=torch.cat(states))

    Idefics3VisionTransformer.forward = cached
