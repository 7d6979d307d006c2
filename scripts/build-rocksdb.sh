#!/usr/bin/env bash
# Compiles RocksDB once per machine and points this checkout's cargo at the archive.
# Left alone, cargo would compile it again for every profile, feature set and clone.
set -euo pipefail

readonly root=$(cd "$(dirname "$0")/.." && pwd)
readonly sys_version=0.19.0
readonly features='"snappy", "lz4", "zstd", "zlib", "bzip2", "io-uring"'
readonly cache=${TIERKV_CACHE_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/tierkv}

# Without these, RocksDB checksums its log in software.
case $(uname -m) in
  x86_64) readonly cpu_flags='-Ctarget-feature=+sse4.2,+pclmulqdq,+popcnt' ;;
  aarch64) readonly cpu_flags='-Ctarget-feature=+crc,+aes' ;;
  *) readonly cpu_flags='' ;;
esac

readonly key=$(echo "$features $cpu_flags $(c++ -dumpversion)" | cksum | cut -d' ' -f1)
readonly lib_dir=$cache/rocksdb-$sys_version-$key

compile() {
  local -r work=$lib_dir/build
  echo "Compiling RocksDB, once for this machine: about $((42 / $(nproc) + 1)) minutes on $(nproc) cores." >&2
  mkdir -p "$work/src"
  : >"$work/src/lib.rs"
  cat >"$work/Cargo.toml" <<END
[package]
name = "rocksdb-archive"
edition = "2021"
[dependencies]
librocksdb-sys = { version = "=$sys_version", features = [$features] }
[workspace]
END
  # The same compression libraries as the ones that the archive is later linked with.
  [[ ! -f $root/Cargo.lock ]] || cp "$root/Cargo.lock" "$work/"
  (cd "$work" && env -u ROCKSDB_LIB_DIR -u CARGO_ENCODED_RUSTFLAGS RUSTFLAGS="$cpu_flags" \
    cargo build --release --quiet --target-dir target)
  mv "$work"/target/release/build/librocksdb-sys-*/out/librocksdb.a "$lib_dir/"
  rm -rf "$work"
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
