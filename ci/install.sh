#!/usr/bin/env bash
# A wheel, and an install from a git URL, each run the demo outside the checkout with only the
# required dependencies.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$root/.venv/bin/python" -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
for source in dist/*.whl "git+file://$root"; do
    python3 -m venv --clear bare
    bare/bin/python -m pip install --quiet "$source"
    test -f bare/lib/python*/site-packages/sbcpn_xp/py.typed
    bare/bin/python -m sbcpn_xp demo
done
