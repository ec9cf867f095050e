"""Micro-batches that are measured in tokens, and hold no padding. Nothing here depends on sketches.

- `division.py` divides a batch's rows among micro-batches, and finds the rows that start alike.
- `micro_batches.py` turns the rows of one micro-batch into the model's inputs.
- `attention.py` keeps packed rows from seeing each other, by the `Layout` of `layout.py`. On CUDA it uses
  the kernel that `kernel.py` checks.
- `images.py` adds the pixels, positions and token types of a micro-batch's images, and `image_probe.py` checks those.
- `probe.py` runs the model to find whether packing gives its own results, and `packer.py` ties all this together.
"""
