"""Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017) from its four IDX files. As a script, it writes image folders."""

import argparse
import gzip
from pathlib import Path

import numpy as np

CLASSES = ("t-shirt", "trouser", "pullover", "dress", "coat", "sandal", "shirt", "sneaker", "bag", "ankle-boot")
HELP = "folder with the four .gz files, such as Debian's dataset-fashion-mnist installs"


def read(folder: Path, split: str) -> tuple[np.ndarray, np.ndarray]:
    """Images of 28 × 28 bytes, and their labels. `split` is "train" or "test"."""
    stem = {"train": "train", "test": "t10k"}[split]
    images = gzip.decompress((folder / f"{stem}-images-idx3-ubyte.gz").read_bytes())
    labels = gzip.decompress((folder / f"{stem}-labels-idx1-ubyte.gz").read_bytes())
    return np.frombuffer(images, np.uint8, offset=16).reshape(-1, 28, 28), np.frombuffer(labels, np.uint8, offset=8)


def main() -> None:
    from PIL import Image

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=HELP)
    parser.add_argument("output", type=Path, help="gets the folders train and test")
    parser.add_argument("--images", type=int, default=2000, help="the first so many of each split")
    args = parser.parse_args()
    for split in ("train", "test"):
        for index, image, label in zip(range(args.images), *read(args.data, split), strict=False):
            (folder := args.output / split / CLASSES[label]).mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).save(folder / f"{index:05}.png")


if __name__ == "__main__":
    main()
