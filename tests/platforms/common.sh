# What the suites share. They source it, and then stand at the top of the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
export ORT_DISABLE_TELEMETRY=1 PIP_DISABLE_PIP_VERSION_CHECK=1
export OMP_NUM_THREADS=1 # PyTorch's threads spin while they wait, on the core of another suite
unset PYTHONPATH # what is tested is what was installed

# need COMMAND ADVICE
need() {
  command -v "$1" >/dev/null && return
  echo "$(basename "$0"): $1 is missing: $2" >&2
  exit 1
}

# Build the wheel for a platform tag if it is out of date, and print its path.
wheel_for() {
  local wheel="dist/pnen-$(cut -d '"' -f 2 runtime/pnen_runtime/version.py)-py3-none-$1.whl"
  make --silent "$wheel" >&2 && echo "$wheel"
}

# A new environment in build/linux, with the manylinux wheel and pytest.
install_linux_wheel() (
  mkdir -p build && exec 9>build/linux.lock && flock 9 # two suites may run at once
  wheel=$(wheel_for manylinux_2_28_x86_64)
  [ build/linux/installed -nt "$wheel" ] && return
  "${PYTHON:-python3}" -m venv --clear build/linux
  build/linux/bin/pip install --quiet --no-compile --only-binary :all: "$wheel[cpu,video]" pytest
  touch build/linux/installed
)

# Run a file of tests in that environment, without the fixtures of `make test`, which need torch.
run_tests() {
  build/linux/bin/pytest --noconftest --quiet -p no:cacheprovider "$@"
}
