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

# tool NAME ARGUMENTS writes a program that runs one of zig's tools, and prints its path. zig links no bundles.
tool() {
  printf '#!/usr/bin/env bash\nexec python -m ziglang %s "${@/#-bundle/-shared}"\n' "${*:2}" >"$home/bin/$1"
  chmod +x "$home/bin/$1" && echo "$home/bin/$1"
}

cmake -S runtime/c -B "$home/arm64" -G Ninja --log-level=WARNING -DCMAKE_SYSTEM_NAME=Darwin \
  -DCMAKE_SYSTEM_PROCESSOR=arm64 -DCMAKE_C_COMPILER="$(tool cc-arm64 cc -target aarch64-macos)" \
  -DCMAKE_AR="$(tool zig-ar ar)" -DCMAKE_RANLIB="$(tool zig-ranlib ranlib)" -DCMAKE_INSTALL_NAME_TOOL=false \
  -DCMAKE_C_FLAGS=-Werror -DPNEN_KERNEL_OPTIMISATION=-O1
cmake --build "$home/arm64" -- --quiet
echo "libpnen builds for macOS"
