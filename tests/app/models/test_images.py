"""Runs on rows with images, and what is done with their results, against plain transformers."""

import io
import json
import re

import peft
import pytest
import torch
import transformers as hf

from flora_hf.app.cli.main import main
from flora_hf.app.export import check
from flora_hf.app.export.prompting import Prompting
from flora_hf.app.export.rows import Rows, data_recipe
from flora_hf.app.export.server import Reply
from flora_hf.app.recipe.folder.record import read_record
from flora_hf.app.recipe.trainer import RecipeTrainer
from flora_hf.app.weights.stored import StoredModel
from flora_hf.compat.processors import load_without_video
from flora_hf.packing import images as packed_images
from tests import launch, toy_chat, toy_images
from tests.app.models import checkpoints
from tests.image_parity import assert_update_is_autograds, one_step, step_flags
from tests.toy_images import CONVERSATIONS, reply, user


def stock_reply(model, processor, turns, folder):
    inputs = toy_images.stock_inputs(processor, turns, folder, prompting=True)
    ids = model.generate(**inputs, max_new_tokens=3, do_sample=False)[0, inputs["input_ids"].shape[1] :]
    return processor.tokenizer.decode(ids, skip_special_tokens=True).strip()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("family", toy_images.FAMILIES)
def test_the_loss_the_update_and_the_replies_are_the_stock_models(family, seeing, tmp_path, monkeypatch, capsys):
    assert_update_is_autograds(seeing(family), tmp_path, monkeypatch)
    is_recurrent = family == "qwen3_5"
    assert ("padded groups" if is_recurrent else "packed. A start that rows have") in capsys.readouterr().err
    replies, trained = json.loads((tmp_path / "run" / "replies.json").read_text()), toy_images.load(tmp_path / "run")
    assert [row["after"] for row in replies] == [stock_reply(*trained, one[:1], tmp_path) for one in CONVERSATIONS[:4]]


@pytest.mark.slow
def test_rows_are_padded_if_packing_would_give_images_other_positions(seeing, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(packed_images, "_positions", lambda *_: {})
    assert_update_is_autograds(seeing("qwen3_vl"), tmp_path, monkeypatch, "--train_vision", "true")
    assert "it gives packed rows with images other results" in capsys.readouterr().err


@pytest.mark.slow
def test_a_frozen_tower_keeps_no_activations_under_checkpointing(seeing, tmp_path, monkeypatch):
    forward, graphs = hf.SiglipVisionModel.forward, []

    def noting(*args, **kwargs):
        graphs.append((outputs := forward(*args, **kwargs)).last_hidden_state.requires_grad)
        return outputs

    monkeypatch.setattr(hf.SiglipVisionModel, "forward", noting)
    flags = "--activation_checkpointing", "true", "--per_device_train_batch_size", 5
    one_step(seeing("gemma3"), tmp_path, *flags, "--do_eval", "false", "--do_predict", "false")
    assert graphs == [False]


@pytest.mark.slow
def test_an_offloaded_run_resumes_to_the_same_weights_but_not_with_another_image(
    seeing, tmp_path, monkeypatch, refused
):
    def command(output):
        flags = *step_flags(tmp_path), "--max_steps", 2, "--do_eval", "false", "--do_predict", "false"
        return toy_chat.arguments(seeing("llava"), tmp_path / output, *flags)

    main(command("plain"))
    checkpoints.offload_everything(monkeypatch)
    checkpoints.interrupt_command(resumed := command("run"))
    toy_images.picture(9).save(tmp_path / "a.png")
    assert "one of its images, has changed" in refused(resumed)
    main(command("run"))  # which writes the first images again
    torch.testing.assert_close(
        *(checkpoints.weights_in(tmp_path / name) for name in ("run", "plain")), rtol=0, atol=1e-4
    )


@pytest.mark.slow
def test_two_processes_train_as_one_though_only_one_has_an_image(seeing, tmp_path):
    flags = *step_flags(tmp_path, CONVERSATIONS[2:4]), "--total_batch_size", 2, "--do_eval", "false"
    one, two = (toy_chat.arguments(seeing("llava"), tmp_path / name, *flags) for name in ("one", "two"))
    main(one)
    launch.run(launch.torchrun("-m", "flora_hf", *two))
    torch.testing.assert_close(*(checkpoints.weights_in(tmp_path / name) for name in ("two", "one")), rtol=0, atol=1e-4)


@pytest.mark.slow
def test_preferences_have_dpos_loss_and_compute_each_image_once(seeing, tmp_path, monkeypatch):
    toy_images.write_images(tmp_path)
    pairs = [{"image": name, "prompt": "Say", "chosen": "red", "rejected": "It is"} for name in ("a.png", "b.png")]
    file, compute, shown = toy_chat.write(tmp_path / "pairs.jsonl", pairs), RecipeTrainer.compute_loss, []

    def counting(trainer, model, inputs, **options):
        shown.append(len(packed_images.with_images(model, inputs)["image_grid_thw"]))
        return compute(trainer, model, inputs, **options)

    monkeypatch.setattr(RecipeTrainer, "compute_loss", counting)
    flags = (
        "--train_file",
        file,
        "--validation_file",
        file,
        "--max_steps",
        1,
        "--learning_rate",
        1e-2,
        "--dtype",
        "auto",
    )
    results = toy_chat.train(
        base := seeing("qwen3_vl"), tmp_path / "run", *flags, "--do_predict", "false", config="preference"
    )

    @torch.no_grad()
    def lead(folder):
        loaded = toy_images.load(folder)
        rows = ([user(pair["image"], "Say"), reply(pair[side])] for pair in pairs for side in ("rejected", "chosen"))
        return -torch.stack([toy_images.reply_losses(*loaded, row, tmp_path).sum() for row in rows]).view(2, 2).diff()

    expected = -torch.nn.functional.logsigmoid(0.1 * (lead(tmp_path / "run") - lead(base))).mean()
    assert results["eval_loss"] == pytest.approx(float(expected), rel=1e-4)
    assert results["eval_loss"] < results["before_loss"]
    assert sum(shown) == 2


@pytest.fixture(scope="module")
def run(seeing, tmp_path_factory):
    """A run whose replies follow from the images alone, which have fewer tokens than its base would give them."""
    folder = tmp_path_factory.mktemp("colours")
    toy_images.write_rows(
        folder, [[user(f"{name}.png", "Say"), reply(text)] for name, text in zip("abc", "xyz", strict=True)]
    )
    data = "--train_file", folder / "rows.jsonl", "--validation_file", folder / "rows.jsonl", "--metric", "exact_match"
    flags = (
        "--max_steps",
        16,
        "--learning_rate",
        1e-2,
        "--max_image_tokens",
        4,
        "--eval_strategy",
        "no",
        "--dtype",
        "auto",
    )
    toy_chat.train(seeing("idefics3"), folder / "run", *data, *flags, "--save_strategy", "no", "--total_batch_size", 3)
    return folder / "run"


@pytest.mark.slow
def test_the_metric_and_chat_give_the_model_its_images(run, monkeypatch, capsys, tmp_path):
    results = json.loads((run / "all_results.json").read_text())
    assert (results["before_exact_match"], results["eval_exact_match"]) == (0, 100)
    monkeypatch.setattr("huggingface_hub.constants.HF_HOME", str(tmp_path))
    monkeypatch.chdir(run.parent)
    for flags, lines, replies in (
        ("--image b.png", "Say\nSay", "yy"),
        ("", "/image c.png\nSay\n/image 'a.png'\nSay", "zx"),
    ):
        monkeypatch.setattr("sys.stdin", io.StringIO(lines))
        capsys.readouterr()
        main(["chat", str(run), "--use_cpu", *flags.split()])
        assert capsys.readouterr().out.split() == [*replies]


@pytest.mark.slow
@pytest.mark.parametrize("target", ["model", "lora"])
def test_an_export_sees_and_is_measured_on_images(target, run, seeing):
    main(["export", str(run), "--to", target, "--use_cpu", *["--rank", "8", "--fit_steps", "2"] * (target == "lora")])
    folder = run.with_name(f"run-{target}")
    model, _ = toy_images.load(folder if target == "model" else seeing("idefics3"))
    if target == "lora":
        model = peft.PeftModel.from_pretrained(model, folder)
        adapted = [name for name, _ in model.named_parameters() if "lora" in name]
        assert any("connector" in name for name in adapted)
        assert not any(re.search(toy_images.TOWER, name) for name in adapted)
    rows = [json.loads(line)["messages"] for line in (run.parent / "rows.jsonl").read_text().splitlines()]
    with torch.no_grad():
        loss = toy_images.mean_loss(model, load_without_video(str(folder)), run.parent, rows)
    report = json.loads((folder / "export.json").read_text())
    assert report["exported_loss"] == pytest.approx(float(loss), rel=1e-3)
    assert report["share_of_gain"] > 0.3


class SeeingServer:
    """Runs the model in transformers on what a server is sent. A blind one gets black images."""

    def __init__(self, folder, is_blind):
        (self.model, self.processor), self.is_blind = toy_images.load(folder), is_blind

    def reply_to_images(self, prompt, length):
        (turn,), (ollamas,) = prompt.for_openai(), prompt.for_ollama()
        picture, text = turn["content"]
        assert picture["image_url"]["url"] == f"data:image/png;base64,{ollamas['images'][0]}"
        assert text["text"] == ollamas["content"]
        options = {"tokenize": True, "return_dict": True, "return_tensors": "pt"}
        inputs = self.processor.apply_chat_template([turn], add_generation_prompt=True, **options)
        if self.is_blind:
            inputs["pixel_values"].fill_(-1)
        count = inputs["input_ids"].shape[1]
        *tokens, _ = self.model.generate(**inputs, max_new_tokens=length, do_sample=False)[0, count:].tolist()
        return Reply(prompt.ids, tokens, True, prompt.images), count


@pytest.mark.slow
def test_the_check_of_a_server_notices_that_it_does_not_see(run, tmp_path):
    stored = StoredModel(str(run), tmp_path)
    rows = Rows(data_recipe(str(run), read_record(run), (), use_cpu=True), stored, with_training=True)
    prompting = Prompting(hf.AutoTokenizer.from_pretrained(run), stored.model.generation_config, True, None, [rows])
    assert [probe.conversation.turns[0]["content"] for probe in prompting.probes[:3]] == ["Say"] * 3
    for is_blind in (False, True):
        replies, differences = check.collect_image_replies(SeeingServer(run, is_blind), prompting)
        differences += check.reply_differences(replies, prompting, rows.blank_model(), stored.read, rows.device, False)
        assert len(replies) == 3
        assert len(differences) >= 2 if is_blind else not differences
