"""--push_to_hub and --report_to, with the Hub's client replaced."""

import types
from pathlib import Path

import pytest
from huggingface_hub import HfApi, ModelCard
from huggingface_hub.utils import filter_repo_objects

from flora_hf.app.recipe import stages
from tests import toy_chat
from tests.app.models.checkpoints import command, train

PUSH = "--push_to_hub", "true", "--hub_model_id", "me/mine"


@pytest.fixture
def hub(monkeypatch):
    files = {}

    def upload_folder(self, *, folder_path, allow_patterns, ignore_patterns, **_):
        names = [file.relative_to(folder_path).as_posix() for file in Path(folder_path).rglob("*") if file.is_file()]
        chosen = filter_repo_objects(names, allow_patterns=allow_patterns, ignore_patterns=ignore_patterns)
        files.update({name: Path(folder_path, name).read_bytes() for name in chosen})

    monkeypatch.setattr(HfApi, "create_repo", lambda _, name, **__: types.SimpleNamespace(repo_id=name))
    monkeypatch.setattr(HfApi, "upload_folder", upload_folder)
    return files


def test_the_model_and_its_card_are_uploaded_and_no_row_or_path(hub, chat_model, tmp_path, capsys):
    train(chat_model, run := tmp_path / "run", *PUSH)
    assert f"On the Hub           {HfApi().endpoint}/me/mine" in capsys.readouterr().out
    assert hub.keys() - {"loss.svg"} == {file.name for file in chat_model.iterdir()} | {"README.md"}
    assert all(content == (run / name).read_bytes() for name, content in hub.items())
    assert ModelCard(hub["README.md"].decode()).data.library_name == "transformers"
    for private in (b"Say red", str(tmp_path.parent).encode()):
        assert [name for name, content in hub.items() if private in content] == []


def test_starting_weights_are_not_uploaded(hub, chat_model, tmp_path, capsys):
    rows = toy_chat.write_pairs(tmp_path / "rows.jsonl", 8)
    flags = "--train_file", rows, "--learning_rate", 30, "--keep_worse_weights", "false"
    toy_chat.train(chat_model, tmp_path / "run", *flags, *PUSH)
    assert (hub, "Nothing is uploaded" in capsys.readouterr().err) == ({}, True)


def test_a_missing_login_is_found_before_training(hub, chat_model, tmp_path, refused, monkeypatch):
    def deny(*_, **__):
        raise OSError("401")

    monkeypatch.setattr(HfApi, "create_repo", deny)
    assert "hf auth login" in refused(command(chat_model, tmp_path / "run", *PUSH))
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("flag", [("--lora_rank", 2), ("--hub_strategy", "checkpoint"), ("--do_train", "false")])
def test_what_cannot_be_uploaded_is_refused(flag, hub, chat_model, tmp_path, refused):
    assert flag[0] in refused(command(chat_model, tmp_path / "run", *PUSH, *flag))


def test_a_tracker_that_is_not_installed_is_named(chat_model, tmp_path, refused, monkeypatch):
    monkeypatch.setattr(stages, "get_available_reporting_integrations", list)
    assert "pip install wandb" in refused(command(chat_model, tmp_path / "run", "--report_to", "wandb"))
