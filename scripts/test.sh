#!/usr/bin/env bash
# Installs the project with its development tools into $VENV (default .venv) and runs the tests.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${VENV:-.venv}
python3 -m venv "$venv"
# Many tests start a new process, which would otherwise compile the package again. The cache stays inside the venv.
unset PYTHONDONTWRITEBYTECODE
export PYTHONPYCACHEPREFIX="$(cd "$venv" && pwd)/pycache"
"$venv/bin/pip" install --quiet --no-compile --editable '.[dev]'
"$venv/bin/pytest" --quiet --numprocesses auto --dist worksteal "$@"
