# Sourced by the other scripts: makes .venv if need be, installs the project with $EXTRAS, and activates it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
source .venv/bin/activate
python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable ".${EXTRAS:-}"
