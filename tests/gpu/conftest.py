"""scripts/gpu_check.py runs this folder without the fixtures above it, which need more packages."""

from tests.clean_state import clean_global_state, detach_optimizers  # noqa: F401
