"""Direct preference optimization (Rafailov et al., 2023), on pairs of a chosen and a rejected reply.

`layouts` reads a row as two conversations, `task` turns them into one example through chat's own code, and `loss` has
the formula. The run's trainer, in `app/recipe/preference.py`, stores the reference model's log-probabilities.
"""
