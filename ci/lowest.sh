#!/usr/bin/env bash
# The tests that touch other libraries most, at the lowest versions that pyproject.toml declares.
# With arguments, those are passed to pytest instead.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

python3 - >"$scratch/lowest.txt" <<'PYTHON'
import re
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = (project["optional-dependencies"][name] for name in ("sklearn", "plot", "progress", "dask"))
for requirement in sum(extras, project["dependencies"]):
    print(re.sub(r"\[.*\]", "", requirement).replace(">=", "=="))
PYTHON
python3 - >"$scratch/tools.txt" <<'PYTHON'
import tomllib

with open("pyproject.toml", "rb") as file:
    test = tomllib.load(file)["project"]["optional-dependencies"]["test"]
# The imaging libraries have lower limits of their own, and their tests skip without them.
print(*(name for name in test[1:] if name not in ("pylops", "PyWavelets", "sigpy")), sep="\n")
PYTHON
python3 -m venv "$scratch/venv"
"$scratch/venv/bin/python" -m pip install --quiet --constraint "$scratch/lowest.txt" \
    --requirement "$scratch/tools.txt" ".[sklearn,plot,progress,dask]"

quick=(tests/test_{bad_input,dask,docs,estimators,frames,operators,released}.py)
CI= OMP_NUM_THREADS=1 SCIPY_ARRAY_API=1 "$scratch/venv/bin/python" -m pytest -q -n 2 \
    --dist loadgroup -m "not bed and not gpu" "${@:-${quick[@]}}"
