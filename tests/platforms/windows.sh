#!/usr/bin/env bash
# Installs the Windows wheel under Wine, and holds pnen.dll and the commands to Linux's pixels. Arguments go to pytest.
. "$(dirname "$0")/common.sh"
# Without its preloader, Wine now and then finds the heap where Windows' shared data must go, and ends without a word.
need wine "apt-get install wine wine64 wine64-preloader"
need x86_64-w64-mingw32-gcc "apt-get install gcc-mingw-w64-x86-64-win32"
need micromamba "install it, to fetch Python for Windows"

python_version=3.13
home=$PWD/build/windows
python="$home/Pythön 写真" # a name that only UTF-8 and careful quoting get through
export LC_ALL=C.UTF-8 WINEPREFIX=$home/wine WINEDEBUG=-all
# Off: the offers to download Mono and Gecko, the debugger, entries in your menus, and WMI, where Python's platform
# module would meet a stub. Wine's own C library lacks functions that NumPy calls.
export WINEDLLOVERRIDES="mscoree,mshtml,winedbg.exe,winemenubuilder.exe,wbemprox=;ucrtbase=n,b"

wheel=$(wheel_for win_amd64)
install_linux_wheel

mkdir -p "$WINEPREFIX"
wineserver --persistent=300 || true # or each program would wait for Wine to start
trap 'wineserver --kill || true' EXIT # the one of this prefix
wine winecfg -v win10 >/dev/null 2>&1

if [ ! "$home/installed" -nt "$wheel" ]; then
  rm -rf "$python" "$home/wheels"
  micromamba create --quiet --yes --prefix "$home/python" --platform win-64 --channel conda-forge python=$python_version
  mv "$home/python" "$python"
  # This pip reads the requirements as Linux's, so it is told those of Windows; the pip that installs checks them.
  build/linux/bin/pip download --quiet --dest "$home/wheels" --only-binary :all: --platform win_amd64 \
    --python-version $python_version "$wheel[video]" onnxruntime colorama pip
  wine "$python/python.exe" "$(echo "$home"/wheels/pip-*.whl)/pip" --isolated install --quiet --no-compile \
    --no-warn-script-location --no-index --find-links build/windows/wheels "$wheel[cpu,video]" </dev/null 2>&1 | cat
  touch "$home/installed"
fi
PNEN_WINDOWS_PYTHON=$python run_tests tests/platforms/windows.py "$@"
