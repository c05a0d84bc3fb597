#!/usr/bin/env bash
# Installs the project with its development tools into $VENV (default .venv) and runs the tests.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${VENV:-.venv}
python3 -m venv "$venv"
"$venv/bin/pip" install --quiet --editable '.[dev]'
"$venv/bin/pytest" --quiet --numprocesses auto "$@"
