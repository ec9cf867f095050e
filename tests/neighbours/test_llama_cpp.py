"""Exported models in the real llama.cpp and Ollama, each on the loopback address."""

import json
import os
import socket
import subprocess
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import torch
import transformers as hf
import trl

from flora_hf.app.export.ollama import modelfile
from flora_hf.app.tasks.chat.template import Template
from tests import toy_chat
from tests.app.export import runs

TOKENIZER = "HuggingFaceTB/SmolLM2-135M-Instruct"  # the converter takes only tokenizers that it knows
COLOURS = ["red", "green", "blue"]
# No model of llama.cpp's ends its turns with this token, so only the export can tell it to stop there.
OWN_TEMPLATE = toy_chat.CHATML.replace("<|im_end|>", "<jupyter_text>")


def train(folder, family="llama", *flags, **shape):
    torch.manual_seed(0)
    tokenizer = hf.AutoTokenizer.from_pretrained(TOKENIZER)
    config = hf.AutoConfig.for_model(
        family, vocab_size=len(tokenizer), hidden_size=64, intermediate_size=128, num_hidden_layers=2, head_dim=32,
        num_attention_heads=2, num_key_value_heads=1, eos_token_id=2, tie_word_embeddings=True, initializer_range=0.2,
        **shape,
    )  # fmt: skip
    hf.AutoModelForCausalLM.from_config(config).save_pretrained(folder / "base")
    tokenizer.save_pretrained(folder / "base")
    rows = [{"question": f"{n}: say {COLOURS[n % 3]}", "answer": f"It is {COLOURS[n % 3]}!"} for n in range(400)]
    more = "--train_file", toy_chat.write(folder / "rows.jsonl", rows), "--total_batch_size", 4, *flags
    toy_chat.train(folder / "base", folder / "run", "--learning_rate", 5e-3, *more)
    return folder / "run"


def export(run, target, output, *flags):
    return runs.export(run, target, output, "--llama_cpp", os.environ["LLAMA_CPP"], *flags)


def post(port, path, **body):
    request = urllib.request.Request(f"http://127.0.0.1:{port}{path}", json.dumps(body).encode())
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=120) as response:
        return json.load(response)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def serving(command, port, path, **options):
    with subprocess.Popen([*map(str, command)], stderr=subprocess.DEVNULL, **options) as server:
        try:
            for _ in range(600):
                with suppress(OSError):
                    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}{path}")
                    break
                assert server.poll() is None
                time.sleep(0.1)
            yield
        finally:
            server.terminate()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("run"), "llama", "--chat_template", OWN_TEMPLATE)


@pytest.fixture(scope="module")
def exported(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ollama") / "out"
    return folder, export(run, "ollama", folder)


@pytest.fixture(scope="module")
def ollama(tmp_path_factory):
    port, home = free_port(), str(tmp_path_factory.mktemp("home"))
    variables = os.environ | {"OLLAMA_HOST": f"127.0.0.1:{port}", "OLLAMA_NO_CLOUD": "1", "HOME": home}

    def chat(file, messages, **options):
        if file:
            subprocess.run(["ollama", "create", "mine", "-f", file], env=variables, check=True, capture_output=True)
        return post(port, "/api/chat", model="mine", messages=messages, stream=False, **options)

    with serving(["ollama", "serve"], port, "/", env=variables, stdout=subprocess.DEVNULL):
        yield chat


def asking(colour):
    return [{"role": "user", "content": f"7: say {colour}"}]


def test_ollama_answers_in_the_form_of_the_data_and_stops(exported, ollama):
    for colour in COLOURS:
        reply = ollama(exported[0] / "Modelfile", asking(colour), options={"temperature": 0, "num_predict": 20})
        assert (reply["message"]["content"], reply["done_reason"]) == (f"It is {colour}!", "stop")


@pytest.mark.parametrize(("experts", "kind"), [(False, "q4_0"), (True, "q8_0")])
def test_llama_cpp_does_so_too_with_quantized_weights(run, experts, kind, tmp_path):
    shape = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}
    report = export(
        train(tmp_path, "qwen3_moe", **shape) if experts else run, "gguf", tmp_path / "out", "--quantize", kind
    )
    assert report["exported_loss"] not in (None, report["trained_loss"])
    assert report["share_of_gain"] > 0.95
    command = "llama-server", "-m", tmp_path / "out" / report["file"], "--jinja", "-c", 256, "--host", "127.0.0.1"
    with serving([*command, "--port", port := free_port()], port, "/health"):
        for colour in COLOURS:
            (reply,) = post(port, "/v1/chat/completions", messages=asking(colour), temperature=0, max_tokens=20)[
                "choices"
            ]
            assert (reply["message"]["content"], reply["finish_reason"]) == (f"It is {colour}!", "stop")


def test_the_quantized_loss_is_that_of_transformers_own_reading_of_the_file(run, tmp_path):
    report = export(run, "gguf", tmp_path / "out", "--quantize", "q4_0", "--blend", 0.7)
    loaded = hf.AutoModelForCausalLM.from_pretrained(tmp_path / "out", gguf_file=report["file"], dtype=torch.float32)
    other = hf.AutoModelForCausalLM.from_pretrained(run)
    other.load_state_dict(loaded.state_dict())
    other.save_pretrained(tmp_path / "loaded")
    hf.AutoTokenizer.from_pretrained(run).save_pretrained(tmp_path / "loaded")
    (tmp_path / "loaded" / "run.json").write_bytes((run / "run.json").read_bytes())
    again = runs.export(tmp_path / "loaded", "model", tmp_path / "again")
    assert report["exported_loss"] == pytest.approx(again["trained_loss"], abs=1e-4)


def test_a_wrong_type_is_refused_with_the_list(run, tmp_path, refused):
    flags = "--llama_cpp", os.environ["LLAMA_CPP"], "--quantize", "q4"
    assert "q4_k_m" in refused(runs.arguments(run, "gguf", tmp_path / "out", *flags))


TEMPLATES = {name: own[0] for name, own in toy_chat.FAMILIES.items() if own[0]} | {
    path.stem: path.read_text(encoding="utf-8")
    for path in sorted(Path(trl.__file__).with_name("chat_templates").glob("*.jinja"))
    if "training" not in path.stem
}
TEMPLATES["braces"] = toy_chat.CHATML.replace("<|im_start|>", '{{ .Role }}"""{')


@pytest.mark.parametrize("name", TEMPLATES)
def test_ollamas_prompt_is_that_of_the_chat_template(exported, ollama, name, tmp_path):
    (folder, report), tokenizer = exported, toy_chat.tokenizer(template=TEMPLATES[name])
    tokenizer.bos_token = "<s>"
    template = Template(tokenizer, None)
    (file := folder / "Other").write_text(modelfile(report["file"], tokenizer, ["<|im_end|>"], True), encoding="utf-8")
    for system in ([], [{"role": "system", "content": "Be brief."}]):
        for count in (1, 3, 7):
            turns = [{"role": ("user", "assistant")[n % 2], "content": f"Turn {n}."} for n in range(count)]
            expected = template.probe(system + turns, prompting=True)
            if system and "Be brief." not in expected:  # training then puts it into the first turn
                joined = [{"role": "user", "content": "Be brief.\n\nTurn 0."}, *turns[1:]]
                expected = template.render(joined, prompting=True)
            rendered = ollama(file, system + turns, _debug_render_only=True)["_debug_info"]["rendered_template"]
            assert rendered == expected
            file = None
