#!/usr/bin/env bash
# Everything that must pass before a change lands. Needs no GPU.
set -euo pipefail
cd "$(dirname "$0")/.."
# With CI set, the tests fail where they would otherwise skip the stand-in for CuPy.
export CI=true

make lint
bash ci/install.sh
make demo
make test
