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
exec "$venv/bin/python" -m pytest -m "$tier" "$@"
