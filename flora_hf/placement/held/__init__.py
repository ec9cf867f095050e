"""Weights that are stored in 8 bits, or beside a pending change. `optim/holding.py` has the maths.

- `format.py` says how a weight is stored, `homes.py` keeps its parts, and `weight.py` is the tensor in the model.
- `model.py` converts a model's weights, and `sketch.py` connects them to the optimizer.
- `saving.py` writes an ordinary model, and `checkpoint.py` writes and reads the parts as they are.
"""
