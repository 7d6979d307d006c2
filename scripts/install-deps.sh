#!/usr/bin/env bash
# Installs the system packages that the build needs, or says exactly which are missing.
# Usage: install-deps.sh [lint|test|java|stress|valgrind]    Each adds what that check needs.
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
if [[ ${1:-} == lint || ${1:-} == test ]]; then
  python3 -c 'import ensurepip, venv' 2>/dev/null || need python3-venv python3
fi
if [[ ${1:-} == test ]]; then
  command -v ldb >/dev/null || need rocksdb-tools rocksdb-tools
  command -v npm >/dev/null || need npm npm
  command -v protoc >/dev/null || need protobuf-compiler protobuf-compiler
  command -v protoc-gen-go >/dev/null || need protoc-gen-go golang-google-protobuf
fi
# Only Debian and Ubuntu package grpc-java.
if [[ ${1:-} == java || ${1:-} == test ]] && command -v apt-get >/dev/null; then
  command -v javac >/dev/null || debian+=(default-jdk-headless)
  command -v protoc >/dev/null || debian+=(protobuf-compiler)
  command -v grpc_java_plugin >/dev/null || debian+=(protobuf-compiler-grpc-java-plugin)
  for pair in grpc-stub:grpc guava:guava netty-codec-http2:netty perfmark-api:perfmark \
    protobuf:protobuf geronimo-annotation-1.3-spec:geronimo-annotation-1.3-spec; do
    [[ -f /usr/share/java/${pair%:*}.jar ]] || debian+=("lib${pair#*:}-java")
  done
  compgen -G '/usr/lib/*/jni/libnetty-tcnative.so' >/dev/null ||
    debian+=(libnetty-tcnative-java libnetty-tcnative-jni)
elif [[ ${1:-} == java ]]; then
  echo "This takes grpc-java from Debian's or Ubuntu's packages. Elsewhere, use Maven or Gradle." >&2
  exit 1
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
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${debian[@]}" >&2 &&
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
