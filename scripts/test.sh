#!/usr/bin/env bash
# Usage: scripts/test.sh [--quick | --deployment] [pytest options]
set -euo pipefail
extra=dev
# shellcheck source=scripts/venv.sh
source "$(dirname -- "${BASH_SOURCE[0]}")/venv.sh"
cd "$root"

tier="not deployment"
if [[ ${1:-} == --deployment ]]; then
  tier=deployment
  shift
elif [[ ${1:-} == --quick ]]; then
  shift
  set -- @tests/quick.txt "$@"
fi
SPARKBPA_JAVA=$("$venv/bin/python" scripts/jvm.py)
export SPARKBPA_JAVA JAVA_HOME=$root/scripts/shims
# The tests start hundreds of processes. Each would compile its libraries anew without bytecode
# files, and idle BLAS threads would spin on the cores that the others need.
unset PYTHONDONTWRITEBYTECODE
export OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
exec "$venv/bin/python" -m pytest -m "$tier" "$@"
