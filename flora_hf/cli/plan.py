"""Predict peak memory."""

USAGE = "flora-hf plan MODEL"
