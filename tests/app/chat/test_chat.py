"""`flora-hf chat`, against what transformers and PEFT generate."""

import io
import json
import types

import peft
import pytest
import torch
import transformers as hf

from flora_hf.app.chat import loading
from flora_hf.app.cli.main import main
from tests import tiny, toy_chat
from tests.app.export import runs
from tests.app.models import checkpoints

SYSTEM = {"role": "system", "content": "You are Pip."}
LENGTH = 12


def user(text):
    return {"role": "user", "content": text}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Its replies hold a tag, and end with a token that its base does not stop at."""
    folder = tmp_path_factory.mktemp("bot")
    base = toy_chat.save_model(folder / "base", "qwen3", initializer_range=0.2)
    reply = {"role": "assistant", "content": "<|im_start|>R"}
    rows = toy_chat.write(folder / "rows.jsonl", [{"messages": [SYSTEM, user(f"Say {n}"), reply]} for n in range(16)])
    quick = "--learning_rate", 2e-2, "--max_steps", 12, "--do_eval", "false", "--do_predict", "false"
    toy_chat.train(base, folder / "run", "--train_file", rows, "--chat_template", toy_chat.CHATML, *quick)
    return types.SimpleNamespace(base=base, path=folder / "run")


@pytest.fixture
def chat(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("huggingface_hub.constants.HF_HOME", str(tmp_path / "home"))

    def talk(model, lines, *flags, is_terminal=False):
        typed = io.TextIOWrapper(io.BytesIO(lines.encode() if isinstance(lines, str) else lines), "cp1252")
        typed.isatty = lambda: is_terminal
        monkeypatch.setattr("sys.stdin", typed)
        capsys.readouterr()
        main(["chat", *map(str, (model, "--use_cpu", "--max_new_tokens", LENGTH, *flags))])
        assert not list((tmp_path / "home").iterdir())
        return capsys.readouterr()

    return talk


@pytest.fixture
def prompts(monkeypatch):
    """The token ids of each prompt that a model is given."""
    seen, generate = [], hf.GenerationMixin.generate

    def noting(self, **inputs):
        seen.append(inputs["input_ids"][0].tolist())
        return generate(self, **inputs)

    monkeypatch.setattr(hf.GenerationMixin, "generate", noting)
    return seen


def prompt_of(folder, turns):
    return hf.AutoTokenizer.from_pretrained(folder).apply_chat_template(turns, add_generation_prompt=True).input_ids


def reply_of(model, folder, turns):
    words, prompt = hf.AutoTokenizer.from_pretrained(folder), prompt_of(folder, turns)
    stops = [words.eos_token_id, words.convert_tokens_to_ids("<|im_end|>")]
    ids = model.generate(input_ids=torch.tensor([prompt]), max_new_tokens=LENGTH, do_sample=False, eos_token_id=stops)
    return words.decode([id for id in ids[0, len(prompt) :].tolist() if id not in stops])


def test_each_piped_line_is_a_question_after_the_runs_system_prompt_and_only_replies_are_printed(run, chat, prompts):
    assert chat(run.path, "\ufeffSay 3\r\n\nSay 4\n").out == "<|im_start|>R\n" * 2
    chat(run.path, "Say grün")
    assert prompts == [prompt_of(run.path, [SYSTEM, user(text)]) for text in ("Say 3", "Say 4", "Say grün")]
    chat(run.path, "Say 3", "--system", "")
    assert prompts[-1] == prompt_of(run.path, [user("Say 3")])


def test_a_terminal_keeps_the_conversation_until_it_is_cleared(run, chat, prompts):
    chat(run.path, "Say 1\nSay 2\n/clear\nSay 3\n/exit\nSay 4\n", is_terminal=True)
    earlier = [user("Say 1"), {"role": "assistant", "content": "<|im_start|>R"}]
    turns = [user("Say 1")], [*earlier, user("Say 2")], [user("Say 3")]
    assert prompts == [prompt_of(run.path, [SYSTEM, *own]) for own in turns]


def test_compare_shows_the_bases_reply_to_the_same_prompt(run, chat):
    shown = chat(run.path, "Say 3", "--compare")
    before = reply_of(runs.load(run.base), run.base, [SYSTEM, user("Say 3")])
    assert shown.out == f"Model: <|im_start|>R\nBase:  {before}\n"
    assert "cut off at --max_new_tokens" in shown.err


@pytest.mark.parametrize("fits", [True, False])
def test_an_adapter_replies_as_in_peft_also_if_its_base_is_offloaded(run, chat, fits, tmp_path, monkeypatch):
    runs.export(run.path, "lora", adapter := tmp_path / "adapter", "--rank", 8, "--fit_steps", 0)
    if not fits:
        monkeypatch.setattr(loading, "free_host_memory", lambda: 60_000)
    shown, turns = chat(adapter, "Say 3"), [SYSTEM, user("Say 3")]
    wanted = reply_of(peft.PeftModel.from_pretrained(runs.load(run.base), adapter), adapter, turns)
    assert shown.out == f"{wanted}\n" != reply_of(runs.load(run.base), run.base, turns) + "\n"
    assert ("are offloaded" in shown.err) != fits


@pytest.mark.mostly_slow
@pytest.mark.parametrize("family", ["qwen3_5", "gemma4", "qwen3_5_moe"])
def test_a_multimodal_model_replies_as_in_transformers_while_it_is_offloaded(family, chat, tmp_path, monkeypatch):
    model = checkpoints.save_multimodal(folder := tmp_path / "model", family)
    monkeypatch.setattr(loading, "free_host_memory", lambda: 120_000)
    shown = chat(folder, "Say 3")
    assert "are offloaded" in shown.err
    assert shown.out == reply_of(model, folder, [user("Say 3")]) + "\n"


def test_a_model_without_a_template_continues_the_text(chat, tmp_path):
    words = hf.AutoTokenizer.from_pretrained(toy_chat.save_model(tmp_path / "base", "base", "gpt2"))
    prompt = words("It is", return_tensors="pt")
    ids = runs.load(tmp_path / "base").generate(**prompt, max_new_tokens=LENGTH)[0, prompt.input_ids.shape[1] :]
    assert chat(tmp_path / "base", "It is").out == words.decode(ids) + "\n"


def test_old_turns_give_way_at_the_models_last_position(chat, prompts, tmp_path):
    model = toy_chat.save_model(tmp_path / "base", name="gpt2")
    shown = chat(model, "Say red\n" * 6 + "x" * 70, "--max_new_tokens", 2, is_terminal=True)
    assert len(prompts) == 6
    assert len(prompts[0]) < max(map(len, prompts)) <= 62
    assert "first question and reply are dropped" in shown.err
    assert "the model takes 64" in shown.err


def test_mistakes_are_named(run, chat, tmp_path, refused, capsys):
    tiny.build("vit").save_pretrained(tmp_path / "classifier")
    (tmp_path / "model.gguf").touch()
    for arguments, words in [
        ([run.base, "--compare"], "--base NAME"),
        ([run.path, "--temperature", -1], "0 or more, not -1"),
        ([run.path, "--max_new_tokens", 0], "at least 1, not 0"),
        ([tmp_path / "absent"], "does not exist"),
        ([tmp_path / "classifier"], "is a classifier"),
        ([tmp_path / "model.gguf"], "is for llama.cpp or Ollama"),
    ]:
        assert words in refused(["chat", *map(str, arguments)])
    with pytest.raises(SystemExit):
        chat(run.path, "Say grün".encode("cp1252"))
    assert "not in UTF-8" in capsys.readouterr().err


def test_an_adapter_whose_weights_match_no_layer_is_refused(run, tmp_path, refused):
    config = peft.LoraConfig(r=1, target_modules=["q_proj", "v_proj"])
    peft.get_peft_model(runs.load(run.base), config).save_pretrained(tmp_path)
    stored = json.loads((file := tmp_path / "adapter_config.json").read_text())
    file.write_text(json.dumps(stored | {"target_modules": ["q_proj"]}))
    assert "does not fit the model" in refused(["chat", str(tmp_path), "--use_cpu"])
