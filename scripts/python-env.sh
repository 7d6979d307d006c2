#!/usr/bin/env bash
# Installs a list of Python packages, once per machine, and prints their interpreter.
# Usage: python-env.sh REQUIREMENTS
set -euo pipefail

readonly requirements=$1
readonly cache=${TIERKV_CACHE_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/tierkv}

if ! python3 -c 'import ensurepip, venv' 2>/dev/null; then
  echo "This needs Python 3.10 or newer with venv (Debian, Ubuntu: python3-venv; Fedora: python3)." >&2
  exit 1
fi
readonly venv=$cache/python-$( (python3 --version && cat "$requirements") | cksum | cut -d' ' -f1)

mkdir -p "$cache"
exec 9>"$venv.lock"
flock 9
if [[ ! -f $venv/installed ]]; then
  echo "Installing the packages of $requirements in $venv" >&2
  python3 -m venv --clear "$venv"
  "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement "$requirements" >&2
  touch "$venv/installed"
fi
echo "$venv/bin/python"
