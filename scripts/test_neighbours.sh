#!/usr/bin/env bash
# Runs the examples in docs/neighbours.md against the real libraries, which it installs. Flags go to pytest.
EXTRAS="[test]"
source "$(dirname "$0")/environment.sh"
install_packages diffusers lightning sentence-transformers
pytest --override-ini addopts= tests/neighbours "$@"
