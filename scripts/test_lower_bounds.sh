#!/usr/bin/env bash
# Runs the tests with the oldest release that pyproject.toml allows of each library. Arguments go to pytest.
# EXTRAS chooses the extras (default dev); with EXTRAS=dev,torch the tests of torch run too.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

python3 - >"$scratch/oldest.txt" <<'PYTHON'
import re
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if bound := re.fullmatch(r"([\w.-]+)(\[.*\])?>=(.+)", requirement):
            print(f"{bound[1]}=={bound[3]}")
PYTHON
python3 -m venv "$scratch/venv"
"$scratch/venv/bin/pip" install --quiet --constraint "$scratch/oldest.txt" --editable ".[${EXTRAS:-dev}]"
"$scratch/venv/bin/pytest" --quiet --numprocesses auto --dist worksteal "$@"
