#!/usr/bin/env bash
# Runs the examples in docs/neighbours.md against the real libraries, which it installs. Flags go to pytest.
EXTRAS="[test]"
source "$(dirname "$0")/environment.sh"
python -m pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt \
    diffusers lightning sentence-transformers
pytest --override-ini addopts= tests/neighbours "$@"
