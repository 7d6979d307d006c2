#!/usr/bin/env bash
# Installs the system packages that the build needs, or says exactly which are missing.
# Usage: install-deps.sh [test|stress|valgrind]    Each adds what that check needs.
set -euo pipefail

has_header() { printf '#include <%s>\n' "$1" | c++ -x c++ -E - >/dev/null 2>&1; }
has_libclang() {
  [[ -n ${LIBCLANG_PATH:-} ]] ||
    compgen -G '/usr/lib/llvm-*/lib/libclang.so' >/dev/null ||
    compgen -G '/usr/lib*/libclang.so' >/dev/null
}

if ! command -v cargo >/dev/null; then
  echo "tierkv needs Rust 1.94 or newer: install it with rustup, then run this again." >&2
  exit 1
fi

declare -a debian=() fedora=()
need() { debian+=("$1") && fedora+=("$2"); }
command -v c++ >/dev/null || need g++ gcc-c++
command -v pkg-config >/dev/null || need pkg-config pkgconf-pkg-config
has_libclang || need libclang-dev clang-devel
has_header liburing.h || need liburing-dev liburing-devel
if [[ ${1:-} == test ]]; then
  python3 -c 'import ensurepip, venv' 2>/dev/null || need python3-venv python3
  command -v ldb >/dev/null || need rocksdb-tools rocksdb-tools
fi
if [[ ${1:-} == stress ]]; then
  has_header gflags/gflags.h || need libgflags-dev gflags-devel
  command -v python3 >/dev/null || need python3 python3
fi
if [[ ${1:-} == valgrind ]]; then command -v valgrind >/dev/null || need valgrind valgrind; fi
((${#debian[@]})) || exit 0

declare -a as_root=()
((EUID == 0)) || as_root=(sudo -n)
echo "Installing ${debian[*]}" >&2
if command -v apt-get >/dev/null; then
  "${as_root[@]}" apt-get update -qq &&
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${debian[@]}" >&2 &&
    exit 0
elif command -v dnf >/dev/null; then
  "${as_root[@]}" dnf install -y -q "${fedora[@]}" >&2 && exit 0
fi
cat >&2 <<END
Some packages are missing and could not be installed. Install them, then run this again:
  Debian, Ubuntu:  sudo apt-get install ${debian[*]}
  Fedora, RHEL:    sudo dnf install ${fedora[*]}
END
exit 1
