import types

import pytest

from tests.app.export import runs


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """A finished run on a model with a tied head and with biases. Tests must leave it as it is."""
    folder = tmp_path_factory.mktemp("trained")
    base = runs.save_base(folder / "base", attention_bias=True, tie_word_embeddings=True, initializer_range=0.1)
    return types.SimpleNamespace(results=runs.train(base, folder), base=base, path=folder / "run", folder=folder)
