#!/usr/bin/env bash
# Installs the manylinux x86-64 wheel in a new environment, and runs it. Arguments go to pytest.
. "$(dirname "$0")/common.sh"
need micromamba "install it, to fetch an old glibc and a C++ library for it"
install_linux_wheel
[ -e build/libstdc++/lib/libstdc++.so.6 ] ||
  micromamba create --quiet --yes --prefix "$PWD/build/libstdc++" --channel conda-forge libstdcxx
run_tests tests/platforms/linux.py "$@"
