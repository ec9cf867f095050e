#!/usr/bin/env bash
# Installs what the tests need, then lints, checks imports and types, and tests. Flags go to pytest.
EXTRAS="[test]"
source "$(dirname "$0")/environment.sh"
ruff check .
ruff format --check .
lint-imports --no-cache
mypy
pytest --numprocesses 2 --dist loadfile "$@"
