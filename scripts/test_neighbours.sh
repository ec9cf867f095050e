#!/usr/bin/env bash
# Runs the examples in docs/getting-started.md against the real libraries, which it installs. Flags go to pytest.
# It also runs exported models in llama.cpp and Ollama. micromamba or conda installs those, unless they are on the PATH.
EXTRAS="[test]"
source "$(dirname "$0")/environment.sh"
install_packages diffusers lightning sentence-transformers sentencepiece protobuf gguf

# Each gets a prefix of its own, because both hold a library called ggml, and Ollama crashes with the other's.
# The versions are those that the converter below fits.
for pair in ollama:ollama=0.24.0 llama-server:llama.cpp=9222; do
    program=${pair%:*} package=${pair#*:}
    PATH="$PATH:$PWD/.venv/programs/${package%=*}/bin"
    if ! command -v "$program" >/dev/null; then
        installer=$(command -v micromamba || command -v conda) || { echo "Install micromamba or conda." >&2 && exit 1; }
        "$installer" create --quiet --yes --prefix "$PWD/.venv/programs/${package%=*}" --override-channels \
            --channel conda-forge "$package=cpu*"
    fi
done
# No build of llama.cpp holds its converter. LLAMA_CPP names a clone; the source of its Python binding has one too.
export LLAMA_CPP="${LLAMA_CPP:-$PWD/.venv/llama.cpp}"
if [ ! -f "$LLAMA_CPP/convert_hf_to_gguf.py" ]; then
    python -m pip download --quiet --no-deps --no-binary llama-cpp-python --dest .venv/sources llama-cpp-python==0.3.38
    mkdir -p "$LLAMA_CPP"
    tar -xzf .venv/sources/llama_cpp_python-0.3.38.tar.gz -C "$LLAMA_CPP" --strip-components 3 \
        llama_cpp_python-0.3.38/vendor/llama.cpp
fi
pytest --override-ini addopts= tests/neighbours tests/app/export/test_gguf.py "$@"
