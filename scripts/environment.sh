# Sourced by the other scripts: makes .venv if need be, installs the project with $EXTRAS, and activates it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
source .venv/bin/activate
# Byte-compiling every installed file would take about half of pip's time, and most of them are never imported.
# Python compiles the others on first use, and must be allowed to keep the result.
unset PYTHONDONTWRITEBYTECODE
pip_install() {
    python -m pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt "$@"
}

# uv is several times faster than pip, but ignores pip's settings. So pip installs torch, for which those often choose
# the build, and it installs everything if they replace PyPI or if uv fails.
install_packages() {
    if [[ ! "$(python -m pip config list)" =~ \.(index-url|no-index)= ]]; then
        pip_install --no-deps torch uv && python -m uv pip install --quiet --constraint constraints.txt "$@" && return
        echo "The install with uv failed, so pip takes over." >&2
    fi
    pip_install "$@"
}

install_packages --editable ".${EXTRAS:-}"
