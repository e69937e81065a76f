#!/usr/bin/env bash
# Compiles and links runtime/c for Apple silicon, with the Clang and the system headers in zig. Nothing runs.
. "$(dirname "$0")/common.sh"

home=$PWD/build/macos
if [ ! -e "$home/installed" ]; then
  "${PYTHON:-python3}" -m venv --clear "$home"
  "$home/bin/pip" install --quiet ziglang "cmake>=3.18" ninja
  touch "$home/installed"
fi
export PATH=$home/bin:$PATH ZIG_GLOBAL_CACHE_DIR=$home/cache ZIG_LOCAL_CACHE_DIR=$home/cache

PNEN_ZIG=$(echo "$home"/lib/python*/site-packages/ziglang/zig) PNEN_ZIG_TARGET=aarch64-macos
export PNEN_ZIG PNEN_ZIG_TARGET
cmake -S runtime/c -B "$home/arm64" -G Ninja --log-level=WARNING -DCMAKE_SYSTEM_NAME=Darwin -DCMAKE_SYSTEM_PROCESSOR=arm64 \
  -DCMAKE_TOOLCHAIN_FILE="$PWD/runtime/c/toolchains/zig.cmake" -DCMAKE_C_FLAGS=-Werror -DPNEN_KERNEL_OPTIMISATION=-O1
cmake --build "$home/arm64" -- --quiet
cmake --install "$home/arm64" --component python --prefix "$home/package" >/dev/null
test -f "$home/package/libpnen.1.dylib"
echo "libpnen builds for macOS"
