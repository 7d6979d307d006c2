#!/usr/bin/env bash
# Compiles Java sources with the stubs of kv.proto, and prints the class path that runs them.
# Usage: build-java.sh OUTPUT_FOLDER SOURCE...    CLASSPATH names whatever else they need.
set -euo pipefail

readonly root=$(cd "$(dirname "$0")/.." && pwd)
"$root/scripts/install-deps.sh" java
mkdir -p "$1/generated" "$1/classes"
readonly out=$(cd "$1" && pwd)
shift

class_path=$out/classes${CLASSPATH:+:$CLASSPATH}
for jar in grpc-{api,context,core,netty,protobuf,protobuf-lite,stub} guava perfmark-api protobuf \
  netty-{buffer,codec,codec-http,codec-http2,common,handler,handler-proxy,resolver,transport} \
  netty-tcnative geronimo-annotation-1.3-spec; do
  class_path+=:/usr/share/java/$jar.jar
done

# Debian's Netty has TLS for HTTP/2 only through this library, and looks for it under another name.
install -D /usr/lib/*/jni/libnetty-tcnative.so "$out/classes/META-INF/native/libnetty_tcnative.so"

protoc --proto_path="$root/proto" --plugin=protoc-gen-grpc-java="$(command -v grpc_java_plugin)" \
  --java_out="$out/generated" --grpc-java_out="$out/generated" tierkv/v1/kv.proto
javac -nowarn -proc:none -classpath "$class_path" -d "$out/classes" \
  "$out"/generated/tierkv/v1/*.java "$@" >&2
echo "$class_path"
