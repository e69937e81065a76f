#!/usr/bin/env bash
# Installs from source as on a machine without a compiler, and checks the result.
. "$(dirname "$0")/common.sh"
"${PYTHON:-python3}" -m venv --clear build/zig
CC=no-such-compiler build/zig/bin/pip install --quiet --no-compile . onnxruntime
build/zig/bin/pnen-info | grep -E "cpu kernels, fp32 +yes"
build/zig/bin/pnen-info --check l0-tiny
