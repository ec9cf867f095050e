"""Exported models in the real Ollama, which gets a port and a home folder of its own."""

import os
import subprocess

import pytest
import torch
import transformers as hf

from flora_hf.app.export.modelfile import modelfile, unchecked_format
from flora_hf.app.export.prompting import Prompting
from tests import toy_chat
from tests.app.export import programs, runs
from tests.app.export.programs import COLOURS, SYSTEM, asking, export
from tests.app.models import checkpoints

PUBLISHED = programs.published_templates()
THINK = "<think>", "</think>"
QWEN3_5 = {
    "linear_key_head_dim": 32, "linear_value_head_dim": 32, "linear_num_key_heads": 2, "linear_num_value_heads": 2,
    "num_hidden_layers": 4, "layer_types": [*["linear_attention"] * 3, "full_attention"],
    "rope_parameters": {"rope_theta": 1e4, "partial_rotary_factor": 0.5, "mrope_section": [3, 3, 2]},
}  # fmt: skip


class Ollama:
    def __init__(self, port, variables):
        self.port, self.variables = port, variables

    def create(self, file):
        subprocess.run(["ollama", "create", "mine", "-f", file], env=self.variables, check=True, capture_output=True)

    def chat(self, turns, **more):
        options = {"num_predict": 60, "num_thread": 1}
        return programs.post(
            self.port, "/api/chat", model="mine", messages=turns, stream=False, options=options, **more
        )

    def prompt(self, turns, **more):
        return self.chat(turns, _debug_render_only=True, **more)["_debug_info"]["rendered_template"]


@pytest.fixture(scope="module")
def ollama(tmp_path_factory):
    port, home = programs.free_port(), str(tmp_path_factory.mktemp("home"))
    variables = {"PATH": os.environ["PATH"], "HOME": home, "OLLAMA_HOST": f"127.0.0.1:{port}", "OLLAMA_NO_CLOUD": "1"}
    with programs.serving(["ollama", "serve"], port, "/", env=variables | {"OLLAMA_MAX_LOADED_MODELS": "1"}):
        yield Ollama(port, variables)


@pytest.fixture(scope="module")
def gemma(tmp_path_factory):
    programs.save_gemma((folder := tmp_path_factory.mktemp("gemma")) / "base")
    return folder / "out", export(programs.train(folder), "ollama", folder / "out")


def ship(ollama, run):
    report = export(run, "ollama", run.with_name("out"))
    assert report["same_prompts"] == report["prompts"]
    assert report["same_replies"] >= 3  # for Qwen's architectures, Ollama splits the others' line breaks as Qwen does
    ollama.create(run.with_name("out") / "Modelfile")
    return report


def prompt_of(run, turns, **options):
    words, turns = hf.AutoTokenizer.from_pretrained(run), [{"role": "system", "content": SYSTEM}, *turns]
    return words.apply_chat_template(turns, tokenize=False, add_generation_prompt=True, **options)


def test_with_no_system_prompt_sent_the_reply_has_the_trained_form_after_the_trained_tokens(gemma, ollama):
    (folder, report), words = gemma, hf.AutoTokenizer.from_pretrained(gemma[0].with_name("run"))
    assert report["checked_in"].startswith("Ollama")
    assert report["share_of_gain"] == pytest.approx(1, abs=0.01)
    ollama.create(folder / "Modelfile")
    for colour in COLOURS:
        reply, turns = ollama.chat(asking(colour)), [{"role": "user", "content": f"{SYSTEM}\n\n7: say {colour}"}]
        assert (reply["message"]["content"], reply["done_reason"]) == (f"It is {colour}!", "stop")
        assert reply["prompt_eval_count"] == len(words.apply_chat_template(turns, add_generation_prompt=True).input_ids)


def test_the_check_leaves_the_users_ollama_and_its_models_alone(gemma, ollama, tmp_path, monkeypatch):
    monkeypatch.setenv("OLLAMA_HOST", ollama.variables["OLLAMA_HOST"])
    monkeypatch.setenv("OLLAMA_MODELS", str(tmp_path / "models"))
    assert export(gemma[0].with_name("run"), "ollama", tmp_path / "out")["checked_in"]
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert "export" not in subprocess.check_output(["ollama", "list"], env=ollama.variables, text=True)


def test_reasoning_comes_apart_from_the_reply_and_new_tags_reach_the_reader(ollama, tmp_path):
    programs.save_with_template(tmp_path / "base", "qwen3", PUBLISHED["qwen3"], THINK)
    reply = {"content": "<plan>Red.", "reasoning_content": "Look first"}
    ship(ollama, programs.train(tmp_path, "--special_tokens", "<plan>", reply=lambda _: reply))
    message = ollama.chat(asking("red"), think=True)["message"]
    assert (message["thinking"].strip(), message["content"]) == ("Look first", "<plan>Red.")


def test_a_trained_tool_call_arrives_as_one(ollama, tmp_path):
    programs.save_with_template(tmp_path / "base", "llama", PUBLISHED["qwen2_5"], ("<tool_call>", "</tool_call>"))
    parameters = {"type": "object", "properties": {"in": {"type": "string", "description": "How."}}, "required": ["in"]}
    tools = [{"type": "function", "function": {"name": "paint", "description": "Paints.", "parameters": parameters}}]
    call = {"name": "paint", "arguments": {"in": "red"}}
    reply = {"content": "", "tool_calls": [{"type": "function", "function": call}]}
    ship(ollama, run := programs.train(tmp_path, reply=lambda _: reply, steps=80, tools=tools))
    assert ollama.prompt(asking("red"), tools=tools) == prompt_of(run, asking("red"), tools=tools)
    (made,) = ollama.chat(asking("red"), tools=tools)["message"]["tool_calls"]
    assert {key: made["function"][key] for key in call} == call


def test_thinking_stays_off_in_ollamas_own_renderer_for_gemma_4(ollama, tmp_path):
    marks = (
        "<|turn> <turn|> <|think|> <|channel> <channel|> <|tool_call> <tool_call|> <|tool_response> <tool_response|>"
    )
    words = programs.save_pieces(tmp_path / "base", PUBLISHED["gemma4"], marks.split())
    shape = {"layer_types": ["sliding_attention", "full_attention"], "sliding_window": 64, "global_head_dim": 64}
    programs.save_weights(tmp_path / "base", "gemma4_text", words, **shape, hidden_size_per_layer_input=0)
    report = export(run := programs.train(tmp_path), "ollama", tmp_path / "out")
    assert "renderer gemma4" in report["prompt_format"]
    ollama.create(tmp_path / "out" / "Modelfile")
    prompt = prompt_of(run, asking("red"))
    assert ollama.prompt(asking("red")) == prompt
    ids = words(prompt, add_special_tokens=False, return_tensors="pt").input_ids
    own = words.decode(runs.load(run).generate(ids, max_new_tokens=20)[0, ids.shape[1] :])
    assert ollama.chat(asking("red"))["message"]["content"] + "<turn|>" == own


@pytest.mark.parametrize("has_head", [False, True])
def test_qwen3_5_runs_with_and_without_its_head_for_several_tokens(ollama, has_head, tmp_path):
    base, template = tmp_path / "base", PUBLISHED["qwen3_5_think"]
    programs.save_with_template(base, "qwen3_5_text", template, THINK, **QWEN3_5, mtp_num_hidden_layers=1)
    if has_head:
        own = checkpoints.weights_in(base)
        head = {name.replace("model.layers.3", "mtp.layers.0"): own[name] for name in own if ".layers.3." in name}
        norms = {
            f"mtp.{name}.weight": torch.ones(64) for name in ("norm", "pre_fc_norm_hidden", "pre_fc_norm_embedding")
        }
        checkpoints.store(base, own | head | norms | {"mtp.fc.weight": torch.ones(64, 128)})
    ship(ollama, run := programs.train(tmp_path))
    assert ollama.prompt(asking("red")) == prompt_of(run, asking("red"))
    assert ollama.chat(asking("red"))["message"]["content"] == "It is red!"
    assert export(run, "gguf", tmp_path / "gguf")["checked_in"]


TEMPLATES = {name: own[0] for name, own in toy_chat.FAMILIES.items() if own[0]} | PUBLISHED
TEMPLATES["braces"] = toy_chat.CHATML.replace("<|im_start|>", '{{ .Role }}"""{')


@pytest.mark.parametrize("name", TEMPLATES)
def test_the_rebuilt_template_writes_the_prompts_of_the_chat_template(gemma, ollama, name):
    (folder, report), tokenizer = gemma, toy_chat.tokenizer(template=TEMPLATES[name])
    tokenizer.bos_token = "<s>"
    prompting = Prompting(tokenizer, hf.GenerationConfig(), True, None, [])
    lines = unchecked_format(prompting, "llama")
    (folder / "Other").write_text(modelfile([report["file"]], prompting, lines), encoding="utf-8")
    ollama.create(folder / "Other")
    for system in ([], [{"role": "system", "content": "Be brief."}]):
        for count in (1, 3, 7):
            turns = [{"role": ("user", "assistant")[n % 2], "content": f"Turn {n}."} for n in range(count)]
            expected = prompting.template.probe(system + turns, prompting=True)
            if system and "Be brief." not in expected:  # training then puts it into the first turn
                joined = [{"role": "user", "content": "Be brief.\n\nTurn 0."}, *turns[1:]]
                expected = prompting.template.render(joined, prompting=True)
            assert ollama.prompt(system + turns) == expected
