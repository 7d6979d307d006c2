#!/usr/bin/env bash
# Makes the Python package's messages and stubs again, after a change to a .proto file.
set -euo pipefail
cd "$(dirname "$0")/.."

python=$(scripts/python-env.sh clients/python/generator-requirements.txt)
readonly out=clients/python/src
"$python" -m grpc_tools.protoc -Iproto --python_out=$out --pyi_out=$out --grpc_python_out=$out \
  tierkv/v1/kv.proto tierkv/v1/cluster.proto
