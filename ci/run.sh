#!/usr/bin/env bash
# Everything that must pass before a change lands. Needs no GPU.
set -euo pipefail
cd "$(dirname "$0")/.."
# With CI set, the tests fail where they would otherwise skip CuPy's test bed.
export CI=true

make lint
make docs
bash ci/install.sh
make demo
make test
make test-cupy
bash ci/lowest.sh
