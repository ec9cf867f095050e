import io
import json
import shutil

import datasets
import numpy as np
import pytest
import torch
import transformers as hf
from PIL import Image
from transformers.models.auto.image_processing_auto import AutoImageProcessor

from flora_hf.app.files.images import list_images, read_image
from tests.tiny import load_file
from tests.toy_recipe import arguments, train

COLOURS = {"blue": (0, 0, 200), "green": (0, 200, 0), "red": (200, 0, 0)}


def picture(colour, seed):
    noise = np.random.default_rng(seed).integers(0, 50, (12, 10, 3))
    return Image.fromarray((noise + COLOURS[colour]).astype(np.uint8))


@pytest.fixture
def recipe(tmp_path):
    sizes = {"hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 1, "num_attention_heads": 2}
    model = hf.ViTForImageClassification(hf.ViTConfig(image_size=8, patch_size=4, num_labels=5, **sizes))
    model.save_pretrained(tmp_path / "model")
    processor = {"image_processor_type": "ViTImageProcessor", "size": {"height": 8, "width": 8}}
    (tmp_path / "model" / "preprocessor_config.json").write_text(json.dumps(processor))
    settings = {
        "extends": "vit-base-cifar100", "model_name_or_path": str(tmp_path / "model"), "dataset_name": None,
        "train_val_split": None, "optim_args": "rank=4", "learning_rate": 2e-2, "max_steps": 20, "use_cpu": True,
        "per_device_train_batch_size": 4, "gradient_accumulation_steps": 1, "disable_tqdm": True,
        "image_column_name": None, "label_column_name": None,
    }  # fmt: skip
    for start, (split, count) in enumerate({"train": 8, "validation": 2, "test": 3}.items()):
        for colour in COLOURS:
            (folder := tmp_path / split / colour).mkdir(parents=True)
            for index in range(count):
                picture(colour, 10 * start + index).save(folder / f"{index}.png")
        settings[f"{split}_dir"] = str(tmp_path / split)
    (tmp_path / "toy.json").write_text(json.dumps(settings))
    return tmp_path / "toy.json"


@pytest.mark.mostly_slow
@pytest.mark.parametrize("flags", ["", "--optim adamw_torch", "--optim adamw_torch --lora_rank 2"])
def test_a_new_head_learns_the_folders_classes(flags, recipe, tmp_path):
    results = train(recipe, tmp_path / "run", "--predict_on_start", "true", *flags.split())
    assert results["before_accuracy"] < 70
    assert results["test_accuracy"] == 100
    assert (tmp_path / "run" / "generated_predictions.txt").read_text().split() == sorted([*COLOURS] * 3)


def test_the_saved_model_classifies_with_transformers_alone_and_keeps_its_head(recipe, tmp_path):
    train(recipe, run := tmp_path / "run")
    model, processor = hf.ViTForImageClassification.from_pretrained(run), AutoImageProcessor.from_pretrained(run)
    with torch.no_grad():
        logits = model(**processor([picture(colour, 99) for colour in COLOURS], return_tensors="pt")).logits
    assert [model.config.id2label[index] for index in logits.argmax(-1).tolist()] == list(COLOURS)

    (tmp_path / "two").mkdir()
    for colour in ("green", "red"):  # numbered anew, these would be classes 0 and 1
        (tmp_path / "two" / colour).symlink_to(tmp_path / "test" / colour)
    flags = ["--do_train", "false", "--model_name_or_path", run, "--train_dir", tmp_path / "two"]
    assert train(recipe, tmp_path / "again", *flags, "--test_dir", tmp_path / "two")["test_accuracy"] == 100


@pytest.mark.mostly_slow
@pytest.mark.parametrize("flags", ["", "--optim adamw_torch", "--optim adamw_torch --lora_rank 2 --from_scratch true"])
def test_a_resumed_run_ends_with_the_same_weights(flags, recipe, tmp_path):
    flags = [*flags.split(), "--save_steps", 10, "--eval_steps", 10]
    train(recipe, run := tmp_path / "run", *flags)
    uninterrupted = load_file(run / "model.safetensors")
    shutil.rmtree(run / "checkpoint-20")
    (run / "all_results.json").unlink()
    train(recipe, run, *flags)
    torch.testing.assert_close(load_file(run / "model.safetensors"), uninterrupted, rtol=0, atol=0)


def test_a_data_set_by_name_with_validation_held_out(recipe, tmp_path):
    names = list(reversed(COLOURS))
    features = datasets.Features({"img": datasets.Image(), "fine_label": datasets.ClassLabel(names=names)})
    for split in ("train", "test"):
        rows = [{"img": picture(names[index % 3], index), "fine_label": index % 3} for index in range(24)]
        datasets.Dataset.from_list(rows, features).to_parquet(tmp_path / "set" / f"{split}.parquet")
    flags = ["--dataset_name", tmp_path / "set", "--image_column_name", "img", "--label_column_name", "fine_label"]
    results = train(recipe, tmp_path / "run", *flags, "--train_val_split", 0.25)
    assert (results["train_samples"], results["validation_samples"], results["test_accuracy"]) == (18, 6, 100)
    assert (tmp_path / "run" / "generated_predictions.txt").read_text().split()[:3] == names


def test_a_limit_draws_from_every_class(recipe, tmp_path):
    results = train(recipe, tmp_path / "run", "--max_train_samples", 12, "--max_steps", 30)
    assert (results["train_samples"], results["test_accuracy"]) == (12, 100)


@pytest.mark.parametrize(
    ("path", "is_image", "message"),
    [
        ("train/red/notes.png", False, "notes.png is not a readable image"),
        ("train/stray.png", True, "stray.png has no class"),
        ("test/reed/0.png", True, "Did you mean 'red'?"),
    ],
)
def test_a_mistake_among_the_images_is_named_before_training(path, is_image, message, recipe, tmp_path, refused):
    (file := tmp_path / path).parent.mkdir(exist_ok=True)
    picture("red", 0).save(file) if is_image else file.write_text("text")
    assert message in refused(arguments(recipe, tmp_path / "run"))
    assert not (tmp_path / "run").exists()


def test_files_and_folders_belong_to_their_tasks(recipe, t5_recipe, tmp_path, refused):
    assert "Use --train_dir" in refused(arguments(recipe, tmp_path / "run", "--train_file", recipe))
    assert "Use --test_file" in refused(arguments(t5_recipe, tmp_path / "run", "--test_dir", tmp_path))


def test_hidden_files_are_ignored_and_other_endings_counted(tmp_path, caplog):
    for name in ("cat/a.JPG", "cat/deep/b.png", "cat/._a.JPG", "__MACOSX/cat/a.jpg", ".git/x.png", "cat/c.heic"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert [(path.name, name) for path, name in list_images(tmp_path)] == [("a.JPG", "cat"), ("b.png", "cat")]
    assert "1 files are skipped" in caplog.text


def test_sixteen_bits_are_scaled_and_photos_stand_upright():
    def stored(image, kind, **options):
        image.save(buffer := io.BytesIO(), kind, **options)
        return {"bytes": buffer.getvalue()}

    grey = Image.fromarray(np.full((2, 3), 128 * 256, np.uint16))
    assert read_image(stored(grey, "PNG")).getpixel((0, 0)) == (128, 128, 128)
    (exif := Image.Exif())[0x0112] = 6  # turned by a quarter
    assert read_image(stored(picture("red", 0), "JPEG", exif=exif)).size == (12, 10)
