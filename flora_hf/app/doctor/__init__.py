"""The checks of `flora-hf doctor`, which test FLORA on the user's device with small random models."""
