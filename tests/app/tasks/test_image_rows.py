"""Rows with images in each layout, against the stock processor."""

import base64
import json
import os
import struct

import datasets
import numpy as np
import pytest
from PIL import Image, ImageOps

from flora_hf.app.cli.main import main
from flora_hf.app.files import row_images
from flora_hf.app.models.configs import load_model_config
from flora_hf.app.models.image_settings import with_settings
from flora_hf.app.models.processor import ImageProcessor
from flora_hf.app.recipe.folder.record import RunRecord
from flora_hf.app.tasks.chat.task import Chat, ChatOptions
from flora_hf.app.tasks.hub import hub_records
from flora_hf.compat.processors import load_without_video
from flora_hf.packing.images import IMAGES
from tests import toy_chat, toy_images
from tests.toy_images import reply, user


@pytest.fixture
def folder(tmp_path):
    toy_images.write_images(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def base(seeing):
    return seeing("qwen3_vl")


@pytest.fixture(scope="module")
def stock(base):
    return load_without_video(str(base))


def load(base, source, **options):
    named = {"train_file": str(source)} if source else {}
    task = Chat(ChatOptions(**named, **options), Chat.load_processor(str(base)), load_model_config(str(base)))
    return task, task.load_splits(["train"], 0)["train"]


def load_rows(base, folder, rows, **options):
    return load(base, toy_chat.write(folder / "rows.jsonl", rows), **options)


def assert_stock(task, example, processor, turns, folder):
    batch, expected = task.collator([example]), toy_images.stock_inputs(processor, turns, folder)
    found = batch | batch[IMAGES].inputs(None, batch["input_ids"])
    names = expected.keys() if example["images"] else ["input_ids"]
    assert {name: found[name].tolist() for name in names} == {name: expected[name].tolist() for name in names}
    assert task.readable([label for label in example["labels"] if label >= 0]) == "".join(
        one["content"] for one in turns[1::2]
    )


def asking(*parts, **columns):
    return {
        "messages": [{"role": "user", "content": [*parts, {"type": "text", "text": "Say"}]}, reply("red")],
        **columns,
    }


def sharegpt(text, **columns):
    return {"conversations": [{"from": "human", "value": text}, {"from": "gpt", "value": "red"}], **columns}


def test_each_layout_of_a_file_gives_the_stock_processors_inputs(base, stock, folder):
    data = base64.b64encode((folder / "a.png").read_bytes()).decode()
    url = f"data:image/png;base64,{data}"
    like_the_first = [
        asking({"type": "image", "path": "a.png"}),
        asking({"type": "image", "image": (folder / "a.png").as_uri()}),
        asking({"type": "image", "url": url}),
        asking({"type": "image_url", "image_url": {"url": url, "detail": "low"}}),
        asking({"type": "input_image", "image_url": url}),
        asking({"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": data}}),
        {
            "contents": [
                {"parts": [{"inlineData": {"mimeType": "image/png", "data": data}}, {"text": "Say"}]},
                reply("red"),
            ]
        },
        asking({"type": "image", "text": None}, images=["a.png"]),
        asking(image="a.png"),
        sharegpt("<image>\nSay", image="a.png"),
        sharegpt("<image>Say", images=[{"path": "a.png", "bytes": None}]),
        {"Image Path": str(folder / "a.png"), "question": "Say", "answer": "red"},
    ]
    others = [
        (sharegpt("Say\n<image>", image=url), user("Say", "a.png")),
        (sharegpt("<image> or <image>", images=["c.png", "b.png"]), user("c.png", " or ", "b.png")),
        (sharegpt("Say", image_2="a.png", image_1="b.png", image_3=None), user("b.png", "a.png", "Say")),
        (sharegpt("Say", images=[]), user("Say")),
        ({"file_name": "b.png", "text": "red"}, user("b.png")),
    ]
    cases = [*((row, user("a.png", "Say")) for row in like_the_first), *others]
    task, split = load_rows(base, folder, [row for row, _ in cases])
    for example, (_, asked) in zip(split.rows, cases, strict=True):
        assert_stock(task, example, stock, [asked, reply("red")], folder)


@pytest.mark.parametrize("kind", ["table", "folder", "parquet", "data set"])
def test_each_kind_of_source_gives_the_stock_processors_inputs(kind, base, stock, folder, caplog, monkeypatch):
    (source := folder / "data").mkdir()
    if kind == "table":
        (source / "rows.csv").write_text("scan,question,answer\n../b.png,Say,red\n")
    elif kind == "folder":
        (source / "b.png").write_bytes((folder / "b.png").read_bytes())
        toy_chat.write(source / "metadata.jsonl", [{"file_name": "b.png", "question": "Say", "answer": "red"}])
    else:
        row = asking({"type": "image"}, images=[{"bytes": (folder / "b.png").read_bytes(), "path": "gone.png"}])
        row["messages"][1]["content"] = [{"type": "text", "text": "red"}]
        rows = datasets.Dataset.from_list([row]).cast_column("images", datasets.List(datasets.Image()))
        rows.to_parquet(source / "train.parquet")
        monkeypatch.setattr(datasets.Image, "decode_example", None)  # it would fetch an address
    options = {"table": {"image_column": "scan"}, "data set": {"dataset_name": str(source)}}.get(kind, {})
    task, split = load(base, None if kind == "data set" else source, **options)
    assert_stock(task, split.rows[0], stock, [user("b.png", "Say"), reply("red")], folder)
    assert not [entry for entry in caplog.records if entry.levelname == "WARNING"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (sharegpt("Say", image="gone.png"), "'gone.png' is missing"),
        (sharegpt("Say", image="."), "is missing"),
        (sharegpt("Say", image="rows.jsonl"), "not a readable image"),
        (sharegpt("Say", image="cut.jpg"), "not a readable image.*truncated"),
        (sharegpt("Say", image="huge.ppm"), "9000x8000 pixels, over the limit"),
        (sharegpt("Say", image="data:image/png;base64,AAAA"), "not a readable image"),
        (sharegpt("Say", image=7), "7 is no image"),
        (asking({"type": "image_url", "image_url": {"url": "https://images.invalid/a.png"}}), "is on the network"),
        (sharegpt("<image><image>", image="a.png"), "lists 1 image, but its turns have a place for 2"),
        (asking({"type": "image"}), "lists 0 images, but its turns have a place for 1"),
        (sharegpt("<image>\nSay"), "has an <image> mark, but lists no image"),
        ({"messages": [user("Say"), user("a.png") | {"role": "assistant"}]}, "a reply has an image"),
    ],
)
def test_a_bad_row_is_refused_with_its_file_and_line(row, message, base, folder):
    toy_images.picture(0, (64, 64)).save(folder / "cut.jpg")
    (folder / "cut.jpg").write_bytes((folder / "cut.jpg").read_bytes()[:-900])
    (folder / "huge.ppm").write_bytes(b"P6 9000 8000 255 ")
    with pytest.raises(ValueError, match=rf"rows\.jsonl, line 2: .*{message}"):
        load_rows(base, folder, [sharegpt("Say", image="a.png"), row])


@pytest.mark.parametrize("ending", ["jpg", "png", "tiff", "webp"])
def test_a_photo_is_turned_upright(ending, tmp_path):
    stored, exif = Image.new("RGB", (32, 16)), Image.Exif()
    stored.paste("white", (0, 0, 16, 16))
    exif[0x0112] = 6  # its left side is the top
    stored.save(tmp_path / f"a.{ending}", exif=exif)
    pixels = np.asarray(row_images.decode_image(image := row_images.find_image(f"a.{ending}", tmp_path)))
    assert pixels.shape[:2] == (image.height, image.width) == (32, 16)
    assert pixels[:12].min() > 200 > 50 > pixels[20:].max()


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
def test_what_is_transparent_becomes_white(mode, tmp_path):
    stored = Image.new("RGBA", (2, 1))
    stored.putpixel((1, 0), (0, 0, 0, 255))
    stored.convert(mode).save(tmp_path / "a.png")
    assert np.asarray(row_images.decode_image(row_images.find_image("a.png", tmp_path))).tolist() == [
        [[255] * 3, [0] * 3]
    ]


def test_a_changed_image_is_noticed_by_the_cache_and_during_training(base, folder):
    task, before = load_rows(base, folder, rows := [sharegpt("Say", image="a.png")])
    written = (folder / "a.png").stat()
    toy_images.picture(5).save(folder / "a.png")
    os.utime(folder / "a.png", ns=(written.st_atime_ns, written.st_mtime_ns + 1))
    assert load_rows(base, folder, rows)[1].digest != before.digest
    with pytest.raises(ValueError, match="has changed or gone"):
        (batch := task.collator([before.rows[0]]))[IMAGES].inputs(None, batch["input_ids"])


def test_a_row_is_cut_before_an_image_and_never_inside_one(base, stock, folder):
    turns = toy_images.CONVERSATIONS[4]
    second = load_rows(base, folder, [{"messages": turns}])[1].rows[0]["images"][1]
    task, split = load_rows(base, folder, [{"messages": turns}], max_length=second["start"] + 1)
    assert_stock(task, split.rows[0], stock, turns[:2], folder)


def test_an_images_token_in_the_text_stays_text(base, folder):
    task, split = load_rows(base, folder, [sharegpt("<img>"), sharegpt("<img><|vision_start|>", image="a.png")])
    assert [row["input_ids"].count(task.images.processor.token_id) for row in split.rows] == [0, 6]
    assert "<|vision_end|><img><|vision_start|>" in task.marked(split.rows[1])


def test_a_template_without_images_is_saved_with_a_place_for_them(base, folder):
    task, split = load_rows(base, folder, [sharegpt("Say", image="a.png")], chat_template=toy_chat.CHATML)
    processor = load_without_video(str(base))
    processor.chat_template = task.tokenizer.chat_template
    assert_stock(task, split.rows[0], processor, [user("a.png", "Say"), reply("red")], folder)


def test_questions_about_one_image_are_held_out_together(base, folder):
    for seed in range(8):
        toy_images.picture(seed).save(folder / f"{seed}.png")
    task, _ = load_rows(
        base, folder, [sharegpt(text, image=f"{n}.png") for n in range(8) for text in "AB"], train_val_split=0.25
    )
    trained, held = (
        {row["images"][0]["name"] for row in split.rows}
        for split in task.load_splits(["train", "validation"], 0).values()
    )
    assert (len(trained), len(held), trained & held) == (6, 2, set())


def test_rows_of_text_stay_as_they_were(base, chat_model, folder):
    rows = [sharegpt("<image>", image="gone.png")]
    of_an_earlier_run = RunRecord({"task": "chat"}, {}, {}).reading
    for task, split in (load_rows(chat_model, folder, rows), load_rows(base, folder, rows, **of_an_earlier_run)):
        assert task.images is None
        assert "<image>" in task.marked(split.rows[0])
    with pytest.raises(ValueError, match=r"line 1: the row has an image, but the model .* takes only text"):
        load_rows(chat_model, folder, [asking({"type": "image", "path": "a.png"})])
    with pytest.raises(ValueError, match="--train_vision is for images, but no row has one"):
        load_rows(base, folder, [sharegpt("Say")], train_vision=True)


@pytest.mark.parametrize(("family", "most", "reached"), [("qwen3_vl", 8, 4), ("mistral3", 10, 9), ("idefics3", 19, 4)])
def test_the_saved_processor_keeps_to_the_bound_for_any_shape(family, most, reached, seeing, tmp_path):
    base = seeing(family)
    bounded = ImageProcessor(str(base), load_model_config(str(base)), most)
    for name, content in with_settings(
        {file.name: file.read_bytes() for file in base.iterdir()}, bounded.settings
    ).items():
        (tmp_path / name).write_bytes(content)
    processor, counts = load_without_video(str(tmp_path)), []
    for size in ((300, 300), (400, 200), (90, 300), (9, 12), (5, 3)):
        ids = processor(text=bounded.placeholder, images=[toy_images.picture(0, size)])["input_ids"][0]
        counts.append(list(ids).count(bounded.token_id))
        assert counts[-1] == bounded.expansion(size).tokens
    assert max(counts) == reached


def test_a_bound_that_the_processor_cannot_keep_is_refused(seeing):
    with pytest.raises(ValueError, match=r"--max_image_tokens 3 is too few.* at least 4 tokens"):
        ImageProcessor(name := str(seeing("gemma3")), load_model_config(name), 3)


def test_preview_shows_each_images_size_and_tokens(base, folder, capsys):
    command = ["preview", "chat", "--model_name_or_path", str(base), "--train_file", str(toy_images.write_rows(folder))]
    main(command)
    shown = capsys.readouterr().out
    assert "<|vision_start|>[image 1]<|vision_end|>Say what it is." in shown
    assert "[image 2] is c.png: 17x17 pixels, 4 tokens." in shown
    assert "6 images, in 4 examples." in shown
    main([*command, "--json"])
    first = json.loads(capsys.readouterr().out.splitlines()[0])
    assert first["images"] == [{"name": "a.png", "width": 24, "height": 16, "tokens": 6}]


def test_a_data_sets_json_is_still_parsed_beside_images():
    row = asking({"type": "image"}, images=[{"bytes": b"as stored", "path": None}])
    kinds = datasets.Features(messages=datasets.List(datasets.Json()), images=datasets.List(datasets.Image()))
    assert [record.values for record in hub_records(datasets.Dataset.from_list([row], kinds), "rows")] == [row]


def test_a_column_that_is_named_as_text_holds_no_images(base, folder):
    task, split = load_rows(base, folder, [{"prompt": "Say", "File Name": "a.png"}], response_column="file_name")
    assert task.images is None
    assert "⟦a.png" in task.marked(split.rows[0])


def test_a_streams_longest_row_has_room_for_its_images(base, folder):
    (source := folder / "data").mkdir()
    toy_chat.write(source / "train.jsonl", [sharegpt("Say", image="../a.png")])
    task, split = load(base, None, dataset_name=str(source), streaming=True)
    assert split.longest[0] == task.max_length + 6


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photo_with_a_tag_of_the_wrong_type_is_turned_too(orientation, tmp_path):
    tags = struct.pack("<HHII", 0x0112, 3, 1, orientation), struct.pack("<HHI4s", 0x011A, 2, 3, b"72")
    for name, count in (("sound.jpg", 1), ("odd.jpg", 2)):
        exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, count) + b"".join(tags[:count]) + bytes(4)
        toy_images.picture(0).save(tmp_path / name, exif=exif)
    with Image.open(tmp_path / "sound.jpg") as sound:
        found = row_images.decode_image(row_images.find_image("odd.jpg", tmp_path))
        assert np.array_equal(found, ImageOps.exif_transpose(sound))
