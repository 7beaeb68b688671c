# shellcheck shell=bash
# Sourced by submit.sh and test.sh: sets $root and $venv, and makes .venv match constraints.txt.
# It installs what a run needs. With extra=dev it adds the tools for tests and checks.

root=$(CDPATH='' cd -P -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd -P)
venv=$root/.venv
stamp=$venv/constraints${extra:+-$extra}.txt # a copy of the constraints that were installed

venv_is_ready() {
  [[ -x $venv/bin/python ]] && cmp -s "$root/constraints.txt" "$stamp"
}

find_python() {
  local check='import ensurepip, sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' name
  for name in python3 python3.13 python3.12 python3.11; do
    if "$name" -c "$check" 2>/dev/null; then
      echo "$name"
      return
    fi
  done
  echo "Python 3.11 to 3.13 is needed, with venv: apt-get install python3 python3-venv" >&2
  exit 2
}

# Of pip's output, only its steps, each with the time so far. Its errors are not filtered.
show_progress() {
  local line
  while IFS= read -r line; do
    if [[ $line =~ ^\ *(Collecting\ [^\ ]+|Building\ wheel\ for\ [^\ ]+|Installing\ collected) ]]; then
      [[ $line == *finished* ]] || printf '[%3d s] %s\n' "$SECONDS" "${BASH_REMATCH[1]/%collected/packages}"
    fi
  done >&2
}

install_venv() (
  python=$(find_python) || exit
  exec 9<"$root/scripts/venv.sh" # concurrent first runs queue here; a kill frees the lock
  "$python" -c 'import fcntl; fcntl.flock(9, fcntl.LOCK_EX)'
  venv_is_ready && exit
  echo "Installing into $venv. This happens once. Spark, at 450 MB, takes most of the time." >&2
  if [[ ! -x $venv/bin/python || -e $venv/unfinished ]]; then
    mkdir -p "$venv"
    touch "$venv/unfinished" # an interrupted pip leaves half-packages that it takes for whole
    rm -rf "${venv:?}"/{bin,lib,lib64,constraints*.txt}
    "$python" -m venv "$venv"
  fi
  touch "$venv/unfinished"
  PYTHONUNBUFFERED=1 "$venv/bin/python" -m pip install --disable-pip-version-check \
    --constraint "$root/constraints.txt" --editable "$root${extra:+[$extra]}" | show_progress
  # An editable install compiles nothing, and with PYTHONDONTWRITEBYTECODE no run would either.
  "$venv/bin/python" -m compileall -qq "$root/sparkbpa" || true
  rm "$venv/unfinished"
  cp "$root/constraints.txt" "$venv/constraints.txt"
  cp "$root/constraints.txt" "$stamp"
)

if ! venv_is_ready; then
  install_venv
fi
