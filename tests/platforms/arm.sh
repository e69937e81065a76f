#!/usr/bin/env bash
# aarch64 under qemu, on a Debian machine of any kind. It shows that results are right, never how fast they come.
#
#   arm.sh                  builds the aarch64 wheel, installs it, and runs the suite on three models of CPU
#   arm.sh wheel FILE       the same for a wheel from elsewhere
#   arm.sh python CPU ...   the emulated Python, with the wheel that was installed last
#   arm.sh run CPU ...      any aarch64 program
. "$(dirname "$0")/common.sh"
home=$PWD/build/arm
site=$home/site

# Each model's part number and features, for its /proc/cpuinfo. Without that file, onnxruntime crashes.
declare -A cpus=(
  [cortex-a72]="0xd08 fp asimd"
  [neoverse-n1]="0xd0c fp asimd atomics fphp asimdhp asimdrdm asimddp"
  [max]="0x051 fp asimd atomics fphp asimdhp asimdrdm asimddp i8mm bf16"
)

run() {
  local cpu=$1 options=
  shift
  [ "$cpu" = max ] && options=,pauth=off,sve=off,sme=off # pnen uses none of them, and they are slow to emulate
  cd "$OLDPWD"
  exec qemu-aarch64 -cpu "$cpu$options" -L "$home/cpus/$cpu" "$@"
}

# Debian's Python for arm64, by an apt with a state of its own: the machine's packages stay as they are.
make_root() {
  local apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o "Dir::State=$home/apt"
    -o "Dir::State::status=$home/apt/status" -o "Dir::Cache=$home/apt" -o APT::Sandbox::User="$(id -un)")
  mkdir -p "$home"/apt/{lists,archives}/partial "$home/root/usr/lib"
  touch "$home/apt/status"
  "${apt[@]}" update
  "${apt[@]}" install --yes --download-only --no-install-recommends python3 libstdc++6
  ln -s usr/lib "$home/root/lib"
  for package in "$home"/apt/archives/*.deb; do
    dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$home/root"
  done
  rm -r "$home/apt"
}

describe_cpu() {
  local folder=$home/cpus/$1 part features
  read -r part features <<<"${cpus[$1]}"
  mkdir -p "$folder/proc"
  ln -s ../../root/{lib,usr} "$folder"
  for ((i = 0; i < $(nproc --all); i++)); do
    printf '%s\t: %s\n' processor $i Features "$features" "CPU implementer" 0x41 "CPU architecture" 8 \
      "CPU variant" 0x0 "CPU part" "$part" "CPU revision" 0
    echo
  done >"$folder/proc/cpuinfo"
}

pip_install() {
  local version
  version=$(readlink "$home/root/usr/bin/python3")
  "$python" -m pip install --quiet --root-user-action ignore --no-warn-conflicts --target "$site" --only-binary :all: \
    --python-version "${version#python}" --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 \
    --platform manylinux2014_aarch64 "$@"
}

set_up() {
  need qemu-aarch64 "apt-get install qemu-user"
  need aarch64-linux-gnu-gcc "apt-get install gcc-aarch64-linux-gnu libc6-dev-arm64-cross"
  need apt-get "the emulated machine is made of Debian's packages"
  # The references come from PyTorch, which runs outside the emulator.
  python=${PNEN_TEST_PYTHON:-.venv/bin/python}
  [ -n "${PNEN_TEST_PYTHON:-}" ] || make --silent .venv/dev.installed

  [ "$home/ready" -nt pyproject.toml ] && [ "$home/ready" -nt tests/platforms/arm.sh ] && return
  rm -rf "$home"
  make_root
  for cpu in "${!cpus[@]}"; do describe_cpu "$cpu"; done
  "$python" -c 'import tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
print(*project["dependencies"], *project["optional-dependencies"]["video"], "onnxruntime", sep="\n")' >"$home/needs.txt"
  pip_install --requirement "$home/needs.txt"
  touch "$home/ready"
}

test_wheel() {
  rm -rf "$site"/pnen* "$site/bin"
  pip_install --no-deps "$1"
  # The Neoverse takes the Cortex's path, so one file of the kernels' tests is enough for it.
  PNEN_TEST_ARM=1 "$python" -m pytest --quiet -p no:cacheprovider tests/platforms/arm.py \
    tests/export/graphs/test_kernels*.py -k "(arm.py or neon) and not ((other_networks or pipelines) and neoverse)"
}

case ${1:-} in
"")
  set_up
  wheel=$(wheel_for manylinux_2_28_aarch64)
  test_wheel "$wheel"
  ;;
wheel)
  wheel=$(cd "$OLDPWD" && realpath -e "${2:?which wheel?}")
  set_up
  test_wheel "$wheel"
  ;;
python) PYTHONPATH=$site run "${2:?which CPU?}" "$home/root/usr/bin/python3" -s "${@:3}" ;;
run) run "${2:?which CPU?}" "${@:3}" ;;
*)
  sed -n '2,7s/^# \?//p' tests/platforms/arm.sh >&2
  exit 2
  ;;
esac
