#!/usr/bin/env bash
# Checks and measures FLORA on this machine's GPU, with the Python that is active. It installs nothing.
# Flags go to gpu_check.py, which also runs without bash.
exec "${PYTHON:-python3}" "$(dirname "$0")/gpu_check.py" "$@"
