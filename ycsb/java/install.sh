#!/usr/bin/env bash
# Adds the binding to an unpacked release of YCSB, so that its bin/ycsb.sh knows `tierkv`.
# Usage: install.sh YCSB_FOLDER
set -euo pipefail

readonly here=$(cd "$(dirname "$0")" && pwd)
readonly ycsb=${1:?name the folder of YCSB}
readonly bindings=$ycsb/bin/bindings.properties
readonly library=$ycsb/tierkv-binding/lib

cores=("$ycsb"/lib/core*.jar)
if [[ ! -f $bindings || ! -f ${cores[0]} ]]; then
  echo "$ycsb is not a release of YCSB: it needs bin/bindings.properties and lib/core*.jar." >&2
  exit 1
fi
build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT

class_path=$(CLASSPATH=${cores[0]} "$here/../../scripts/build-java.sh" "$build" \
  "$here"/src/main/java/site/ycsb/db/tierkv/*.java)
mkdir -p "$library"
jar --create --file "$library/tierkv-binding.jar" -C "$build/classes" .
tr : '\n' <<<"$class_path" | grep '^/usr/share/java/' | xargs cp --dereference -t "$library"
grep -q '^tierkv:' "$bindings" || printf '\ntierkv:site.ycsb.db.tierkv.TierkvClient\n' >>"$bindings"
echo "Installed. Try: $ycsb/bin/ycsb.sh load tierkv -P $ycsb/workloads/workloada"
