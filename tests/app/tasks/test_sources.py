"""Data sets whose splits have other names, and files beside a data set."""

import json

import pytest

from tests import toy_chat
from tests.app.tasks.test_held_out import load

ULTRAFEEDBACK = "train_prefs", "test_prefs", "train_sft", "test_sft", "train_gen", "test_gen"


def data_set(folder, splits, subsets=("default",)):
    """Each row's prompt names its split."""
    folder.mkdir()
    for split in splits:
        rows = [{"prompt": f"{split} {n}", "completion": "Yes", "chosen": "Yes", "rejected": "No"} for n in range(6)]
        kept = ("prompt", "chosen", "rejected") if "train_prefs" in splits and folder.name == "pairs" else None
        toy_chat.write(
            folder / f"{split}.jsonl", [{k: row[k] for k in kept or ("prompt", "completion")} for row in rows]
        )
    files = [{"split": split, "path": f"{split}.jsonl"} for split in splits]
    configs = [{"config_name": subset, "data_files": files} for subset in subsets]
    (folder / "README.md").write_text(f"---\nconfigs: {json.dumps(configs)}\n---\n")
    return str(folder)


def sources_of(splits):
    return {
        name: {where.partition(",")[0].split()[1] for where in split.rows["where"]} for name, split in splits.items()
    }


@pytest.mark.parametrize(
    ("task", "splits", "options", "used"),
    [
        ("chat", ULTRAFEEDBACK, {}, {"train": "train_sft", "test": "test_sft"}),
        ("preference", ULTRAFEEDBACK, {}, {"train": "train_prefs", "test": "test_prefs"}),
        ("chat", ULTRAFEEDBACK, {"train_split": "train_gen"}, {"train": "train_gen", "test": "test_gen"}),
        ("chat", ULTRAFEEDBACK, {"test_split": "none"}, {"train": "train_sft"}),
        ("chat", ("training", "dev"), {}, {"train": "training", "validation": "dev"}),
        ("chat", ("data",), {}, {"train": "data"}),
    ],
)
def test_splits_are_found_or_chosen(task, splits, options, used, tmp_path):
    name = data_set(tmp_path / ("pairs" if task == "preference" else "talks"), splits)
    found = load(task, dataset_name=name, **options)
    assert sources_of(found) == {split: {own} for split, own in used.items()}


@pytest.mark.parametrize(
    ("splits", "subsets", "options", "way_out"),
    [
        (("math", "code"), ["default"], {}, "splits math, code. Choose the one to train on with --train_split"),
        (("train",), ["default"], {"train_split": "trian"}, "and not trian. Give one of them to --train_split"),
        (("train",), ["de", "fr"], {}, r"(?s)'de', 'fr'.*--dataset_config_name"),
        (("train",), ["de", "fr"], {"dataset_config_name": "es"}, r"(?s)'de', 'fr'.*--dataset_config_name"),
    ],
)
def test_a_doubt_is_refused_with_the_choices(splits, subsets, options, way_out, tmp_path):
    with pytest.raises(ValueError, match=way_out):
        load("chat", dataset_name=data_set(tmp_path / "talks", splits, subsets), **options)


def test_a_file_beside_a_data_set_adds_to_its_rows(tmp_path):
    name, file = data_set(tmp_path / "talks", ["train"]), str(toy_chat.write_pairs(tmp_path / "mine.jsonl", 4))
    rows = load("chat", dataset_name=name, train_file=file)["train"].rows
    assert [where.startswith(file) for where in rows["where"]] == [True] * 4 + [False] * 6


@pytest.mark.parametrize("task", ["chat", "preference"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("notes.txt", "The kettle boils, and it sings.\n\nWe sell many of them.\n"),
        ("notes.md", "# Kettles\n\nThey boil.\n\n\tboil(kettle)\t# slowly\n"),
        ("notes.pdf", "%PDF-1.4"),
        ("notes.jsonl", '{"text": "The kettle boils."}\n'),
    ],
)
def test_a_document_is_sent_to_the_task_that_learns_it(task, name, text, tmp_path):
    (file := tmp_path / name).write_text(text)
    way_out = "--chosen_column" if (task, name) == ("preference", "notes.jsonl") else "document.*flora-hf train text"
    with pytest.raises(ValueError, match=way_out):
        load(task, train_file=str(file))
