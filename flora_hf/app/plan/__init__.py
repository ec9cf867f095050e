"""Predicting peak memory by running the real code on tensors that have shapes but no values."""
