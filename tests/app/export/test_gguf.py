"""What needs neither llama.cpp nor Ollama. `tests/neighbours/test_llama_cpp.py` runs the real programs."""

import pytest

from flora_hf.app.export.ollama import modelfile
from tests import toy_chat
from tests.app.export import runs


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


def test_the_modelfile_leaves_the_first_token_to_ollama_and_names_each_stop():
    text = modelfile("mine.gguf", toy_chat.tokenizer("llama3"), ["<|eot_id|>", "<|eom_id|>"], is_chat=True)
    assert "<|begin_of_text|>" not in text
    assert "<|start_header_id|>system<|end_header_id|>\n\n{{ $.System }}<|eot_id|>" in text
    assert text.endswith('PARAMETER stop """<|eot_id|>"""\nPARAMETER stop """<|eom_id|>"""\n')
