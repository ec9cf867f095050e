import pytest

from flora_hf.lean import mlp


@pytest.fixture
def small_tiles(monkeypatch):
    """Makes the rows of tests/tiny.py long: a batch of two is four tiles."""
    monkeypatch.setattr(mlp, "LONG_ROW", 8)
    monkeypatch.setattr(mlp, "TILE_TOKENS", (5, 5))
