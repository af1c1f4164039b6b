#!/bin/sh
# Usage: generate_stubs.sh PYTHON [OUTPUT_DIR]. PYTHON must have requirements/protoc.txt installed.
set -eu
out=${2:-proto}
mkdir -p "$out"
"$1" -m grpc_tools.protoc -Iproto --python_out="$out" --pyi_out="$out" proto/rkrp_proto/v1/*.proto
"$1" -m grpc_tools.protoc -Iproto --grpc_python_out="$out" \
    proto/rkrp_proto/v1/master.proto proto/rkrp_proto/v1/worker.proto
