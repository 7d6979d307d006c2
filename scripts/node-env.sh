#!/usr/bin/env bash
# Installs the Node example's packages, once per machine, and prints their folder for NODE_PATH.
set -euo pipefail

readonly source=$(cd "$(dirname "$0")/../clients/node" && pwd)
readonly cache=${TIERKV_CACHE_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/tierkv}
readonly folder=$cache/node-$(cksum <"$source/package-lock.json" | cut -d' ' -f1)

mkdir -p "$folder"
exec 9>"$folder/lock"
flock 9
if [[ ! -f $folder/installed ]]; then
  cp "$source"/package{,-lock}.json "$folder"
  npm ci --prefix "$folder" --ignore-scripts --no-audit --no-fund >&2
  touch "$folder/installed"
fi
echo "$folder/node_modules"
