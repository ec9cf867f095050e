"""One export to the real llama.cpp, and what needs no program. `tests/neighbours` has the other real cases."""

import datetime
import json
import types

import pytest
import transformers as hf

from flora_hf.app.export import server
from flora_hf.app.export.jinja_template import served_template
from flora_hf.app.export.modelfile import modelfile, unchecked_format
from flora_hf.app.export.prompting import Prompting, calling, probe_tool
from flora_hf.app.tasks.chat.turns import Conversation
from tests import toy_chat
from tests.app.export import programs, runs

HELLO = [{"role": "user", "content": "Hello"}]


@pytest.mark.slow
@pytest.mark.skipif(
    not programs.HAS_LLAMA_CPP,
    reason="needs llama-server, sentencepiece and a clone in LLAMA_CPP; scripts/test_neighbours.sh installs them",
)
def test_llama_cpp_gets_the_prompt_of_training_and_gives_the_trained_reply_with_its_new_tags(tmp_path):
    programs.save_gemma(tmp_path / "base")
    run = programs.train(tmp_path, "--special_tokens", "<plan>", reply=lambda colour: {"content": f"<plan>{colour}!"})
    report = programs.export(run, "gguf", tmp_path / "out")
    assert (report["same_prompts"], report["same_replies"]) == (report["prompts"], report["replies"])
    assert report["exported_loss"] == pytest.approx(report["trained_loss"], abs=5e-3)
    assert report["exported_loss"] != report["trained_loss"]  # llama.cpp computed it, in 16 bits

    turns = [{"role": "user", "content": f"{programs.SYSTEM}\n\n7: say red"}]  # this template has no system turn
    wanted = hf.AutoTokenizer.from_pretrained(run).apply_chat_template(turns, add_generation_prompt=True).input_ids
    with programs.llama_server(tmp_path / "out" / report["file"]) as port:
        prompt = programs.post(port, "/apply-template", messages=programs.asking("red"))["prompt"]
        assert programs.post(port, "/tokenize", content=prompt, add_special=True)["tokens"] == wanted
        assert programs.served_reply(port, programs.asking("red")) == ("<plan>red!", "stop")


@pytest.fixture
def arguments(chat_model, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path / "nothing"))
    (tmp_path / "llama.cpp").mkdir()
    return runs.arguments(chat_model, "ollama", tmp_path / "out", "--llama_cpp", tmp_path / "llama.cpp")


def test_a_missing_program_comes_with_the_way_to_install_it(arguments, tmp_path, refused):
    assert "git clone" in refused(arguments)
    (tmp_path / "llama.cpp" / "convert_hf_to_gguf.py").touch()
    assert "winget install llama.cpp" in refused([*arguments, "--quantize", "q4_k_m"])


def test_a_failed_conversion_leaves_nothing(arguments, tmp_path, refused):
    script = "import sys; open(sys.argv[3], 'w').write('half'); sys.exit('Model Toy is not supported')"
    (tmp_path / "llama.cpp" / "convert_hf_to_gguf.py").write_text(script)
    assert "Model Toy is not supported" in refused(arguments)
    assert [path.name for path in tmp_path.iterdir()] == ["llama.cpp"]


def prompting_of(family, system=None, template=None, **generation):
    return Prompting(toy_chat.tokenizer(family, template), hf.GenerationConfig(**generation), True, system, [])


def served(prompting, turns, **variables):
    """The prompt that the GGUF file's template writes."""
    template = served_template(prompting, prompting.tokenizer.chat_template)
    options = {"chat_template": template, "tokenize": False, "add_generation_prompt": True}
    return prompting.tokenizer.apply_chat_template(turns, **options, **variables)


@pytest.mark.parametrize("system", [programs.SYSTEM, "Grüß dich 🙂\n\\n {% endif %} 100%s"])
def test_the_files_template_has_the_runs_system_prompt_as_text_unless_another_is_sent(system):
    prompting, ending = prompting_of("chatml", system), "<|im_end|>\n<|im_start|>user\nHello<|im_end|>\n"
    assert served(prompting, HELLO) == f"<|im_start|>system\n{system}{ending}<|im_start|>assistant\n"
    own = served(prompting, [{"role": "system", "content": "Mine"}, *HELLO])
    assert own == f"<|im_start|>system\nMine{ending}<|im_start|>assistant\n"


def test_the_files_template_keeps_thinking_off_though_llama_cpp_asks_for_it():
    off = "{% if enable_thinking is not defined %}{% set enable_thinking = false %}{% endif %}" + toy_chat.THINKING
    assert served(prompting_of("thinking", template=off), HELLO, enable_thinking=True).endswith("<think></think>")
    assert served(prompting_of("thinking"), HELLO, enable_thinking=True).endswith("<think>")


@pytest.mark.parametrize("family", ["chatml", "gemma"])
def test_the_files_template_writes_tools_as_training_did_where_the_models_own_has_no_place_for_them(family):
    tools, result = [probe_tool("weather"), probe_tool("news")], {"role": "tool", "content": "Regen, kühl"}
    conversation = Conversation([*HELLO, calling("weather", {"place": "Köln"}, 2, "Wait."), result, result], tools)
    rows = types.SimpleNamespace(first_examples=lambda _: [], conversations=lambda _: [conversation], new_tokens=[])
    prompting = Prompting(toy_chat.tokenizer(family), hf.GenerationConfig(), True, "Be Pip.", [rows])
    assert "<tool_response>" in prompting.prompt(conversation)
    assert served(prompting, conversation.turns, tools=tools) == prompting.prompt(conversation)


def modelfile_of(prompting):
    return modelfile(["mine.gguf"], prompting, unchecked_format(prompting, "llama"))


def test_the_modelfile_has_the_system_prompt_the_sampling_settings_and_each_stop():
    stops = toy_chat.tokenizer("llama3").convert_tokens_to_ids(["<|eom_id|>", "<|eot_id|>"])
    lines = modelfile_of(prompting_of("llama3", "Be Pip.", eos_token_id=stops, do_sample=True, top_p=0.9)).splitlines()
    assert {'SYSTEM """Be Pip."""', "PARAMETER top_p 0.9", "PARAMETER temperature 1.0"} < {*lines}
    assert "PARAMETER repeat_penalty 1.0" in lines  # Ollama's own default is another
    assert lines[-2:] == ['PARAMETER stop """<|eot_id|>"""', 'PARAMETER stop """<|eom_id|>"""']
    assert "PARAMETER temperature 0.0" in modelfile_of(prompting_of("llama3"))


def test_a_system_prompt_cannot_add_lines_to_the_modelfile():
    text = modelfile_of(prompting_of("chatml", 'Hi"""\nFROM ./other.gguf\nSYSTEM """'))
    assert [line for line in text.splitlines() if line.startswith(("FROM", "SYSTEM"))] == ["FROM ./mine.gguf"]


def test_the_day_of_the_export_is_not_in_the_modelfile():
    text = modelfile_of(prompting_of("chatml", template="Today is {{ strftime_now('%d %b %Y') }}." + toy_chat.CHATML))
    assert "currentDate" in text
    assert str(datetime.date.today().year) not in text


def test_a_server_of_a_check_gets_none_of_the_users_settings(monkeypatch):
    for name in ("OLLAMA_HOST", "OLLAMA_MODELS", "LLAMA_ARG_HOST"):
        monkeypatch.setenv(name, "theirs")
    assert "theirs" not in json.dumps(server.environment())
