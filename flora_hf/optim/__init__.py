"""The arithmetic of FLORA (Hao, Cao and Mou, 2024). It depends on torch alone, and knows no model.

- `sketch.py` is the paper's Algorithm 1: gradient accumulation in a random projection of the gradient, the sketch.
- `momentum.py` is its Algorithm 2: momentum that is compressed in the same way.
- `projections.py` has the random matrices, and `draws.py` decides when they are drawn anew.
- `update.py` and `vectors.py` change the weights, by an update rule: `orthogonal.py` or `adafactor.py`.
- `relative.py` sizes a step by its weight, and chooses a learning rate.
- `change.py` adds a step to its weight, and `fused/` does the same in one pass.
- `gradient.py`, `rows.py` and `magnitude.py` let a sketch serve as `weight.grad`, so that clipping works as usual.

The notation is the same throughout. A weight has n rows and m columns, and G is its gradient. The projection A is r ×
m, where r is the rank, and the sketch C = G Aᵀ is n × r. A layer's input is x, and its output's gradient is δ.
"""
