import os
import types

os.environ.setdefault("OMP_NUM_THREADS", "1")  # tiny models gain nothing from threads, and tests run in parallel

import datasets
import pytest
from hypothesis import settings

import flora_hf  # noqa: F401
from flora_hf.app.cli.main import main
from flora_hf.app.studies import job
from flora_hf.lean import eager_attention, recurrent
from tests import toy_chat, toy_images, toy_recipe
from tests.clean_state import clean_global_state, detach_optimizers, freeze_older_objects, restore_logger  # noqa: F401
from tests.slow_cases import mark_most_cases_slow

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    """Mark cases before `-m` selects among them, and then order the files."""
    mark_most_cases_slow(items)
    yield
    # The files with slow tests run first, so that parallel workers finish at about the same time.
    slow_files = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow_files)


@pytest.fixture(scope="session", autouse=True)
def _private_data_cache(tmp_path_factory):
    os.environ["HF_DATASETS_CACHE"] = str(cache := tmp_path_factory.mktemp("datasets"))
    datasets.config.HF_DATASETS_CACHE = cache


@pytest.fixture(scope="session")
def t5_recipe(tmp_path_factory):
    return toy_recipe.create(tmp_path_factory.mktemp("t5"), "t5")


@pytest.fixture(scope="session")
def gpt2_recipe(tmp_path_factory):
    return toy_recipe.create(tmp_path_factory.mktemp("gpt2"), "gpt2")


@pytest.fixture(scope="session")
def chat_model(tmp_path_factory):
    return toy_chat.save_model(tmp_path_factory.mktemp("chat"))


@pytest.fixture(scope="session")
def seeing(tmp_path_factory):
    """A function from a family of models that see to the folder of a tiny one."""
    with toy_images.saved_models(tmp_path_factory.mktemp("seeing")) as folder_of:
        yield folder_of


@pytest.fixture
def small_pieces(monkeypatch):
    """Cut even a tiny row into several blocks of queries, and into several segments of a scan."""
    for name, value in {"FEWEST_KEYS": 0, "BLOCK_SCORES": 0, "FEWEST_BLOCK_QUERIES": 4}.items():
        monkeypatch.setattr(eager_attention, name, value)
    monkeypatch.setattr(recurrent, "SEGMENT_TOKENS", 4)


@pytest.fixture
def refused(capsys):
    """A function that runs a `flora-hf` command that must fail, and returns its one-line error."""

    def run(command):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main(command)
        assert stop.value.code == 2
        last = capsys.readouterr().err.splitlines()[-1]
        assert last.startswith("flora-hf: ")
        return last

    return run


@pytest.fixture
def launched(monkeypatch):
    """Make sweeps train in this process, which saves the imports, and list the commands that they launch."""
    commands = []

    def run(command, stdout, **_):
        commands.append(command)
        try:
            main(command[command.index("train") :])
        except SystemExit as stop:
            stdout.write("flora-hf: refused\n")
            return types.SimpleNamespace(returncode=stop.code)
        return types.SimpleNamespace(returncode=0)

    monkeypatch.setattr(job.subprocess, "run", run)
    return commands
