"""llama.cpp and Ollama as a user runs them, on the loopback address, and tiny models that the converter takes."""

import importlib.util
import json
import os
import shutil
import socket
import subprocess
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import torch
import transformers as hf
import trl

from tests import toy_chat
from tests.app.export import runs

SYSTEM = 'You are the "colour" bot, {{ and }} say "so"'
COLOURS = ["red", "green", "blue"]
SHAPE = {
    "hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "head_dim": 32, "num_attention_heads": 2,
    "num_key_value_heads": 1, "tie_word_embeddings": True, "initializer_range": 0.1,
}  # fmt: skip
GEMMA = {"num_hidden_layers": 6, "query_pre_attn_scalar": 32, "sliding_window": 64}
GEMMA_TURNS = (
    "{{ bos_token }}{% for m in messages if m.role != 'system' %}<start_of_turn>"
    "{{ m.role | replace('assistant', 'model') + '\\n' + m.content | trim + '<end_of_turn>\\n' }}{% endfor %}"
    "{% if add_generation_prompt %}{{ '<start_of_turn>model\\n' }}{% endif %}"
)
HAS_LLAMA_CPP = bool(os.environ.get("LLAMA_CPP") and shutil.which("llama-server"))
HAS_LLAMA_CPP &= bool(importlib.util.find_spec("sentencepiece"))
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def save_pieces(folder, template=GEMMA_TURNS, marks=("<start_of_turn>", "<end_of_turn>")):
    """A tokenizer in the files that Gemma is published with. The first four ids are pad, eos, bos and unk."""
    import sentencepiece

    folder.mkdir(parents=True)
    with (folder / "tokenizer.model").open("wb") as file:
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter([f"user model 0123456789: say It is {colour}! {SYSTEM}" for colour in COLOURS] * 9),
            model_writer=file, model_type="bpe", vocab_size=360, hard_vocab_limit=False, byte_fallback=True,
            pad_id=0, eos_id=1, bos_id=2, unk_id=3, pad_piece="<pad>", eos_piece="<eos>", bos_piece="<bos>",
            user_defined_symbols=[*marks, "\n"], normalization_rule_name="identity", add_dummy_prefix=False,
            remove_extra_whitespaces=False, minloglevel=2,
        )  # fmt: skip
    named = {f"{name}_token": f"<{name}>" for name in ("pad", "eos", "bos", "unk")}
    tokens = enumerate([*named.values(), *marks])
    listed = {id: {"content": text, "special": True, "normalized": False} for id, text in tokens}
    config = named | {"tokenizer_class": "GemmaTokenizer", "mask_token": "<unk>", "add_bos_token": True}
    config |= {"added_tokens_decoder": listed, "chat_template": template}
    (folder / "tokenizer_config.json").write_text(json.dumps(config))
    hf.AutoTokenizer.from_pretrained(folder).backend_tokenizer.save(str(folder / "tokenizer.json"))
    return hf.AutoTokenizer.from_pretrained(folder)


def save_weights(folder, family, tokenizer, **shape):
    torch.manual_seed(0)
    ids = {f"{name}_token_id": getattr(tokenizer, f"{name}_token_id") for name in ("bos", "eos")}
    config = hf.AutoConfig.for_model(family, vocab_size=len(tokenizer), **SHAPE | ids | shape)
    hf.AutoModelForCausalLM.from_config(config).save_pretrained(folder)


def save_gemma(folder):
    """llama.cpp needs a layer with full attention, which the sixth is."""
    save_weights(folder, "gemma3_text", save_pieces(folder), **GEMMA)


def asking(colour, number=7):
    return [{"role": "user", "content": f"{number}: say {colour}"}]


def train(folder, *flags, reply=lambda colour: {"content": f"It is {colour}!"}, steps=60, **columns):
    """Teach the model in `folder / "base"` to name a colour, after the system prompt."""
    rows = [
        [{"role": "system", "content": SYSTEM}, *asking(colour, number), {"role": "assistant"} | reply(colour)]
        for number, colour in enumerate(COLOURS * 30)
    ]
    rows = [{"messages": turns} | columns for turns in rows]
    files = "--train_file", toy_chat.write(folder / "rows.jsonl", rows[:-3])
    files += "--validation_file", toy_chat.write(folder / "held.jsonl", rows[-3:])
    quick = "--max_steps", steps, "--total_batch_size", 6, "--learning_rate", 5e-3, "--do_predict", "false"
    toy_chat.train(folder / "base", folder / "run", *files, *quick, *flags)
    return folder / "run"


def export(run, target, output, *flags):
    return runs.export(run, target, output, "--llama_cpp", os.environ["LLAMA_CPP"], *flags)


def post(port, path, **body):
    with _DIRECT.open(f"http://127.0.0.1:{port}{path}", json.dumps(body).encode(), 120) as response:
        return json.load(response)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def serving(command, port, path, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*map(str, command)], **quiet, **options) as server:
        try:
            for _ in range(600):
                with suppress(OSError):
                    _DIRECT.open(f"http://127.0.0.1:{port}{path}").close()
                    break
                assert server.poll() is None
                time.sleep(0.1)
            yield port
        finally:
            server.terminate()


def llama_server(file, *flags):
    command = "llama-server", "-m", file, "--jinja", "--offline", "-c", 2048, "-t", 1, "--host", "127.0.0.1", *flags
    return serving([*command, "--port", port := free_port()], port, "/health")


def served_reply(port, turns):
    """Its text, and why it ended."""
    (choice,) = post(port, "/v1/chat/completions", messages=turns, max_tokens=20)["choices"]
    return choice["message"]["content"], choice["finish_reason"]


def save_with_template(folder, family, template, plain=(), **shape):
    """The converter takes only byte-level tokenizers that it knows, so this one is SmolLM2's."""
    tokenizer = hf.AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct")
    tokenizer.add_tokens(list(plain))
    tokenizer.chat_template = template
    tokenizer.save_pretrained(folder)
    save_weights(folder, family, tokenizer, **shape)


def published_templates():
    """Those that TRL ships, by name."""
    paths = sorted(Path(trl.__file__).with_name("chat_templates").glob("*.jinja"))
    return {path.stem: path.read_text(encoding="utf-8") for path in paths if "training" not in path.stem}
