#!/usr/bin/env bash
# Runs the runtime's tests, without torch, on the newest Python and libraries that install.
#   newest.sh [PYTEST OPTION]...                       finds a Python with micromamba
#   NEWEST_PYTHON=python3.14 newest.sh                 uses that one
#   NEWEST_PYTHON=python3.11 BOUNDS=lowest newest.sh   installs the lower bounds of pyproject.toml instead
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$PWD/build/${BOUNDS:-newest}
unset PYTHONPATH
export ORT_DISABLE_TELEMETRY=1 PIP_DISABLE_PIP_VERSION_CHECK=1
mkdir -p "$work"

# The dependencies of pnen[cpu,video].
requirements() {
  "$1" - "${BOUNDS:-newest}" <<'END'
import re, sys, tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
extras = project["optional-dependencies"]
for line in (*project["dependencies"], *extras["cpu"], *extras["video"]):
    print(re.sub(r">=([\d.]+)", r"==\1.*", line, count=1) if sys.argv[1] == "lowest" else line)
END
}

# A new environment each time, so that nothing stays at an older release. It fails where a library has no wheel yet.
install_libraries() {
  "$1" -m venv --clear "$work/venv" &&
    requirements "$1" >"$work/requirements.txt" &&
    "$work/venv/bin/pip" install --quiet --no-compile --only-binary :all: -r "$work/requirements.txt" \
      hypothesis onnx pillow-heif pypng pytest &&
    if "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))'; then "$work/venv/bin/pip" install --quiet vapoursynth; fi
}

newest_with_libraries() {
  local below=4 python
  while [ "$below" != 3.11 ]; do
    python=$work/python-below-$below
    [ -x "$python/bin/python" ] || micromamba create --quiet --yes --prefix "$python" -c conda-forge "python<$below"
    below=$("$python/bin/python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    install_libraries "$python/bin/python" 2>"$work/pip.log" && return
    echo "Python $below is passed over: $(tail -n 1 "$work/pip.log")"
  done
  return 1
}

if [ -n "${NEWEST_PYTHON:-}" ]; then
  install_libraries "$NEWEST_PYTHON"
elif command -v micromamba >/dev/null; then
  newest_with_libraries
else
  echo "newest.sh: install micromamba, or name a recent Python: NEWEST_PYTHON=python3.14 make test-newest" >&2
  exit 1
fi

"$work/venv/bin/pip" install --quiet --no-deps .
"$work/venv/bin/python" --version
"$work/venv/bin/pip" list --format=freeze | grep -iE '^(av|click|imagecodecs|numpy|onnxruntime|pillow|tifffile)=' | xargs
exec "$work/venv/bin/python" -m pytest -q -p no:cacheprovider tests/runtime "$@"
