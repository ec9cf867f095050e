"""Checking FLORA on the device at hand, with small random models."""
