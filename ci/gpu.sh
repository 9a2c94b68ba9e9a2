#!/usr/bin/env bash
# The job for a machine with an NVIDIA GPU: ci/gpu.sh [12|13], by CUDA version. Fails without one.
set -euo pipefail
cd "$(dirname "$0")/.."
cuda="${1:-12}"

python3 -m venv .venv-gpu
python=.venv-gpu/bin/python
$python -m pip install --quiet --editable ".[test,cuda$cuda]" "cupy-cuda${cuda}x[ctk]" threadpoolctl
$python -m sbcpn_xp report
SBCPN_XP_NEED_GPU=1 $python -m pytest -q -m gpu
