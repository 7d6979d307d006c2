#!/usr/bin/env bash
# Installs the server and the driver from the output of `cargo package`, as a registry would serve it.
# Usage: install-packages.sh [ARGUMENTS FOR CARGO INSTALL]
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
unpacked=$(mktemp -d)
readonly root unpacked
trap 'rm -rf "$unpacked"' EXIT

# The install is the check. Cargo's own would compile RocksDB once more.
(cd "$root" && rm -f target/package/*.crate &&
  cargo package --workspace --exclude tierkv-tests --locked --no-verify --target-dir target)

# No registry has the libraries yet, so their packages stand in for it.
for package in "$root"/target/package/*.crate; do
  name=$(basename "$package")
  name=${name%-[0-9]*}
  mkdir "$unpacked/$name"
  tar xzf "$package" -C "$unpacked/$name" --strip-components 1 --touch
done
patches=()
for library in tierkv tierkv-cluster tierkv-fs tierkv-proto; do
  patches+=(--config "patch.crates-io.$library.path='$unpacked/$library'")
done
for program in tierkv-server tierkv-ycsb; do
  cargo install --locked "${patches[@]}" --path "$unpacked/$program" \
    --target-dir "$root/target/install" "$@"
done
