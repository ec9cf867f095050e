"""Trains weights that a device map put on the host or the disk. The device holds two blocks of them at a time.

- `discovery.py` finds those weights, and `model.py` takes them over from accelerate.
- `storage.py` keeps their values, and `weight.py` is the tensor that the model holds in their place.
- `fetcher.py` decides which blocks are on the device, and `link.py` does the copying, from the memory
  that `pinning.py` provides.
"""
