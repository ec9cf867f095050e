name: test

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash scripts/test.sh

  # llama.cpp, Ollama and the libraries of docs/getting-started.md. The runner's conda installs the two programs.
  neighbours:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: PATH="$PATH:$CONDA/bin" bash scripts/test_neighbours.sh

  versions:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        versions: [oldest, newest]
        include:
          - { os: ubuntu-latest, versions: gpu-check }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    env:
      UV_TORCH_BACKEND: cpu
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: pip install uv
      - run: python scripts/test_versions.py ${{ matrix.versions }}
