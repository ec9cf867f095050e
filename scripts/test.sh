#!/usr/bin/env bash
# Installs what the tests need, then lints, checks imports and types, and tests. Flags go to pytest:
# `-m "not slow"` gives a quick answer.
EXTRAS="[test]"
source "$(dirname "$0")/environment.sh"
ruff check .
ruff format --check .
lint-imports --no-cache

# mypy runs while pytest starts, which keeps only one core busy. A failure of either fails the script.
mypy &
mypy_process=$!
status=0
# A file's tests share fixtures, so they go to one worker. tests/conftest.py decides the order of the files.
pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder "$@" || status=$?
wait "$mypy_process" || { echo "mypy failed. Its errors are printed above." >&2; status=1; }
exit "$status"
