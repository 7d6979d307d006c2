#!/usr/bin/env bash
# Compiles RocksDB once per machine and points this checkout's cargo at the archive.
# Left alone, cargo would compile it again for every profile, feature set and clone.
set -euo pipefail

readonly root=$(cd "$(dirname "$0")/.." && pwd)
readonly sys_version=0.19.0
readonly cache=${TIERKV_CACHE_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/tierkv}
readonly recipe=$root/scripts/rocksdb.mk
readonly key=$( (grep -v '^#' "$recipe" && uname -m && c++ -dumpversion) | cksum | cut -d' ' -f1)
readonly lib_dir=$cache/rocksdb-$sys_version-$key

# One for each core, as far as the memory goes: a unit takes up to 2 GiB.
job_count() {
  local -r by_memory=$(awk '/^MemAvailable/ { print int($2 / 2097152) }' /proc/meminfo)
  local -r cores=$(nproc)
  echo $((by_memory < 1 ? 1 : by_memory < cores ? by_memory : cores))
}

compile() {
  local -r jobs=$(job_count)
  echo "Compiling RocksDB, once for this machine: about $((7 / jobs + 1)) minutes." >&2
  local manifests
  manifests=$(cd "$root" && cargo metadata --format-version 1 --locked | grep -o '"manifest_path":"[^"]*')
  # Links, because make cannot take paths with spaces.
  link() {
    ln -sfn "$(dirname "$(grep "/$1-[0-9]" <<<"$manifests" | cut -d'"' -f4)")/$2" "$lib_dir/$3"
  }
  link librocksdb-sys . crate
  # The same compression libraries as the ones that the archive is later linked with.
  link lz4-sys liblz4/lib lz4
  link zstd-sys zstd/lib zstd
  link libz-sys src/zlib zlib
  link bzip2-sys bzip2-1.0.8 bzip2
  MAKEFLAGS='' make --no-print-directory -j"$jobs" -C "$lib_dir" -f "$recipe"
}

mkdir -p "$lib_dir"
exec 9>"$lib_dir/lock"
flock 9
[[ -f $lib_dir/librocksdb.a ]] || compile

readonly settings="# Written by scripts/build-rocksdb.sh. Delete it to let cargo compile RocksDB itself.
[env]
ROCKSDB_LIB_DIR = '$lib_dir'
ROCKSDB_STATIC = '1'
TIERKV_LINK_LIBURING = '1'"
readonly file=$root/.cargo/rocksdb.toml
[[ -f $file && $(<"$file") == "$settings" ]] || echo "$settings" >"$file"
