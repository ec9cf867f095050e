"""Exported models and adapters in the real llama.cpp."""

import json
import os
import subprocess
import sys
from pathlib import Path

import gguf
import peft
import pytest
import torch
import transformers as hf

from flora_hf.app.export import gguf_target
from tests import toy_chat
from tests.app.export import programs, runs
from tests.app.export.programs import COLOURS, SYSTEM, asking, export, llama_server, served_reply
from tests.app.models import checkpoints

# No model of llama.cpp's ends its turns with this token, so only the export can tell it to stop there.
OWN_TEMPLATE = toy_chat.CHATML.replace("<|im_end|>", "<jupyter_text>")
EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    programs.save_with_template(folder / "base", "llama", OWN_TEMPLATE, rope_parameters={"rope_theta": 123456.0})
    return programs.train(folder)


def reply_loss(model, run):
    """On the rows that the run held out."""
    words, losses = hf.AutoTokenizer.from_pretrained(run), []
    for prompt, reply in held_out(run, words):
        logits = model(input_ids=torch.tensor([prompt + reply])).logits[0, len(prompt) - 1 : -1]
        losses += torch.nn.functional.cross_entropy(logits, torch.tensor(reply), reduction="none").tolist()
    return sum(losses) / len(losses)


def held_out(run, words):
    for line in (run.parent / "held.jsonl").read_text().splitlines():
        turns = json.loads(line)["messages"]
        prompt = words.apply_chat_template(turns[:-1], add_generation_prompt=True).input_ids
        yield prompt, words.encode(turns[-1]["content"] + "<jupyter_text>")


@pytest.mark.parametrize(("experts", "kind"), [(False, "q4_0"), (True, "q8_0")])
def test_quantized_weights_answer_in_the_trained_form_and_stop(run, experts, kind, tmp_path):
    if experts:
        programs.save_with_template(tmp_path / "base", "qwen3_moe", toy_chat.CHATML, **EXPERTS)
    report = export(programs.train(tmp_path) if experts else run, "gguf", tmp_path / "out", "--quantize", kind)
    assert report["checked_in"].startswith("llama.cpp")
    assert report["share_of_gain"] > 0.95
    with llama_server(tmp_path / "out" / report["file"]) as port:
        for colour in COLOURS:
            assert served_reply(port, asking(colour)) == (f"It is {colour}!", "stop")


def test_the_loss_from_llama_cpp_is_that_of_transformers_own_reading_of_the_file(run, tmp_path):
    report = export(run, "gguf", tmp_path / "out", "--quantize", "q8_0", "--blend", 0.5)
    model = runs.load(run)
    model.load_state_dict(runs.load(tmp_path / "out", gguf_file=report["file"], dtype=torch.float32).state_dict())
    assert report["exported_loss"] == pytest.approx(reply_loss(model, run), rel=0.02)
    assert report["exported_loss"] > 2 * report["trained_loss"]


def test_preferences_are_scored_pair_by_pair(tmp_path, monkeypatch):
    monkeypatch.setattr("flora_hf.app.export.rows.MICRO_BATCH_TOKENS", 128)  # so that packing reorders them
    programs.save_gemma(tmp_path / "base")
    lengths = [(number * 5 % 7 + 1, number * 3 % 5 + 1) for number in range(8)]
    pairs = [{"prompt": "say", "chosen": "red!" * one, "rejected": "blue!" * other} for one, other in lengths]
    files = ["--train_file", toy_chat.write(tmp_path / "pairs.jsonl", pairs), "--validation_file"]
    flags = *files, files[1], "--learning_rate", 1e-3, "--max_steps", 2, "--do_predict", "false"
    results = toy_chat.train(tmp_path / "base", tmp_path / "run", *flags, config="preference")
    report = export(tmp_path / "run", "gguf", tmp_path / "out")
    assert report["exported_loss"] == pytest.approx(results["eval_loss"], abs=0.01)


def test_without_the_server_the_file_is_only_inspected_and_no_gain_is_claimed(run, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    report, shown = export(run, "ollama", tmp_path / "out"), capsys.readouterr().out
    assert "not checked in Ollama" in shown
    assert "not measured" in shown
    assert "share_of_gain" not in report
    assert f'SYSTEM """{SYSTEM}"""' in (tmp_path / "out" / "Modelfile").read_text()
    assert gguf.GGUFReader(tmp_path / "out" / report["file"]).fields["llama.rope.freq_base"].contents() == 123456


@pytest.mark.parametrize(
    ("has_server", "words"), [(False, "its RoPE base is 500, and not"), (True, "where the trained")]
)
def test_a_converter_that_writes_another_model_fails_the_export(run, has_server, words, tmp_path, monkeypatch, refused):
    convert = gguf_target.convert

    def misreading(job, llama_cpp, prompting, model, folder):
        if has_server:
            checkpoints.store(model, checkpoints.weights_in(run.parent / "base"))
        else:
            checkpoints.edit_json(model / "config.json", rope_parameters={"rope_type": "default", "rope_theta": 500})
        return convert(job, llama_cpp, prompting, model, folder)

    monkeypatch.setattr(gguf_target, "convert", misreading)
    error = refused(runs.arguments(run, "gguf", tmp_path / "out", "--llama_cpp", os.environ["LLAMA_CPP"]))
    assert words in error
    assert "known to fit llama.cpp b9222" in error
    assert not list(tmp_path.iterdir())


def test_the_default_adapter_gives_its_loss_in_llama_cpp(run, tmp_path):
    report, base = runs.export(run, "lora", tmp_path / "lora", "--rank", 8), run.parent / "base"
    for script, *arguments in (("hf", base), ("lora", tmp_path / "lora", "--base", base)):
        command = Path(os.environ["LLAMA_CPP"], f"convert_{script}_to_gguf.py"), *arguments, "--outtype", "f32"
        subprocess.run([sys.executable, *command, "--outfile", tmp_path / f"{script}.gguf"], check=True)
    words, losses = hf.AutoTokenizer.from_pretrained(run), []
    with llama_server(tmp_path / "hf.gguf", "--lora", tmp_path / "lora.gguf") as port:
        for prompt, reply in held_out(run, words):
            for at, token in enumerate(reply):
                options = {"n_predict": 1, "n_probs": 1, "logit_bias": [[token, 1000]], "temperature": 0}
                answer = programs.post(port, "/completion", prompt=prompt + reply[:at], **options)
                losses.append(-answer["completion_probabilities"][0]["logprob"])
    assert sum(losses) / len(losses) == pytest.approx(report["exported_loss"], rel=0.01)
    adapted = peft.PeftModel.from_pretrained(runs.load(base), tmp_path / "lora")
    assert reply_loss(adapted, run) == pytest.approx(report["exported_loss"], abs=1e-4)


def test_a_vision_model_gets_a_projector_that_llama_cpp_loads(tmp_path):
    images = "<start_of_image>", "<end_of_image>", "<image>"
    words = programs.save_pieces(tmp_path / "base", marks=("<start_of_turn>", "<end_of_turn>", *images))
    vision = checkpoints.VIT | {"hidden_size": 32, "image_size": 56, "patch_size": 14}
    ids = {"boi_token_index": 6, "eoi_token_index": 7, "image_token_index": 8, "mm_tokens_per_image": 1}
    text = programs.SHAPE | programs.GEMMA | {"vocab_size": len(words)}
    config = hf.Gemma3Config(text_config=text, vision_config=vision, **ids)
    hf.Gemma3ForConditionalGeneration(config).save_pretrained(tmp_path / "base")
    stored = checkpoints.weights_in(tmp_path / "base")  # the published names have one more level
    renamed = {name.replace("vision_tower.", "vision_tower.vision_model."): stored[name] for name in stored}
    checkpoints.store(tmp_path / "base", renamed)
    processor = {"image_mean": [0.5] * 3, "image_std": [0.5] * 3, "size": {"height": 56, "width": 56}}
    (tmp_path / "base" / "preprocessor_config.json").write_text(json.dumps(processor))
    report = export(programs.train(tmp_path, steps=2), "gguf", tmp_path / "out")
    assert gguf.GGUFReader(tmp_path / "out" / report["projector"]).fields["clip.has_vision_encoder"].contents()
    assert report["checked_in"]
    assert "--mmproj mmproj-run.gguf" in (tmp_path / "out" / "README.md").read_text()


def test_a_wrong_type_is_refused_with_the_list(run, tmp_path, refused):
    flags = "--llama_cpp", os.environ["LLAMA_CPP"], "--quantize", "q4"
    assert "q4_k_m" in refused(runs.arguments(run, "gguf", tmp_path / "out", *flags))
