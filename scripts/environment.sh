# Sourced by the other scripts: makes .venv if need be, installs the project with $EXTRAS, and activates it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
source .venv/bin/activate
# Byte-compiling every installed file would take about half of pip's time, and most of them are never imported.
# Python compiles the others on first use, and must be allowed to keep the result.
unset PYTHONDONTWRITEBYTECODE
python -m pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt \
    --editable ".${EXTRAS:-}"
