# Each target installs what it needs into a virtual environment inside the checkout.
PYTHON ?= python3
GPU_EXTRAS ?= gpu,rtx
export ORT_DISABLE_TELEMETRY = 1

BIN := .venv/bin
# A file's tests share its fixtures, so each file stays with one process.
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist loadfile
PHOTO := runtime/pnen_runtime/assets/coffee.jpg
BUILT_FROM := pyproject.toml hatch_build.py $(shell find runtime/c -type f)
PACKAGED := $(BUILT_FROM) README.md $(shell find */pnen_* -type f -not -path '*/__pycache__/*' -not -path '*/lib/*')
VERSION := $(shell cut -d '"' -f 2 runtime/pnen_runtime/version.py)
WHEELS := $(patsubst %,dist/pnen-$(VERSION)-py3-none-%.whl,manylinux_2_28_x86_64 manylinux_2_28_aarch64 win_amd64)
SUITES := test-linux test-arm test-windows test-macos test-zig test-newest test-webgpu

.PHONY: demo test test-networks lint test-gpu wheels $(SUITES) clean

demo: .venv/cpu.installed
	$(BIN)/pnen-infer $(PHOTO) --compare -o demo.png

test: lint build/onnxruntime-oldest build/tensorrt-bindings .venv/peers.added
	$(PYTEST) -m "not networks"

test-networks: .venv/dev.installed .venv/spandrel.added
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 -m networks

lint: .venv/dev.installed .venv/spandrel.added
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy tools examples hatch_build.py

# An environment of its own, since onnxruntime and onnxruntime-gpu overwrite each other.
test-gpu: .venv-gpu/$(GPU_EXTRAS).installed
	.venv-gpu/bin/pnen-info
	PNEN_REQUIRE_GPU=1 .venv-gpu/bin/pytest tests/gpu
	.venv-gpu/bin/pnen-bench

wheels: $(WHEELS)

# See docs/platforms.md.
$(SUITES): test-%:
	PYTHON="$(PYTHON)" tests/platforms/$*.sh

clean:
	rm -rf .venv .venv-gpu build dist demo.png demo_compare.png

.venv/%.installed: $(BUILT_FROM)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

# pnen-bench times them. Without their dependencies, OpenVINO has no telemetry, and ncnn brings no second OpenCV.
.venv/peers.added: | .venv/dev.installed
	$(BIN)/pip install --quiet --no-deps openvino ncnn pnnx
	touch $@

# Its dependency torchvision does not import beside the pinned torch, and the tests do without.
.venv/spandrel.added: | .venv/dev.installed
	$(BIN)/pip install --quiet --no-deps "spandrel>=0.4.1"
	touch $@

# libpnen declares onnxruntime's ABI itself, so it is tested against the oldest version too. This build has OpenVINO.
build/onnxruntime-oldest: | .venv/dev.installed
	$(BIN)/pip install --quiet --no-deps --target $@ onnxruntime-openvino==1.24.1

# The doubles of TensorRT are held to these. They import without TensorRT itself.
build/tensorrt-bindings: | .venv/dev.installed
	$(BIN)/pip install --quiet --no-deps --target $@ "tensorrt-cu13-bindings==10.16.*"

# Later releases of torch bring CUDA 13's cuDNN, which overwrites CUDA 12's. So other extras get a new environment too.
.venv-gpu/$(GPU_EXTRAS).installed: $(BUILT_FROM)
	test -e $@ || $(PYTHON) -m venv --clear .venv-gpu
	.venv-gpu/bin/pip install --quiet --editable ".[$(GPU_EXTRAS),export,train]" pytest hypothesis \
	  $(if $(findstring cuda12,$(GPU_EXTRAS)),"torch<2.11") $(if $(findstring rtx,$(GPU_EXTRAS)),onnxruntime-ep-nv-tensorrt-rtx)
	touch $@

$(WHEELS): dist/pnen-$(VERSION)-py3-none-%.whl: $(PACKAGED) | build/wheel-tools/installed
	PATH="$(CURDIR)/build/wheel-tools/bin:$$PATH" PNEN_PLATFORM=$* hatchling build --target wheel

$(filter-out %win_amd64.whl,$(WHEELS)): | build/sysroots/installed

build/wheel-tools/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet "hatchling>=1.27" "cmake>=3.18" ninja
	touch $@

# The headers and libraries of glibc 2.28, which is as old as onnxruntime's own wheels go.
build/sysroots/installed:
	@command -v micromamba >/dev/null || { echo "manylinux wheels need micromamba: install it"; exit 1; }
	micromamba create --quiet --yes --prefix "$(CURDIR)/$(@D)" --channel conda-forge \
	  sysroot_linux-64=2.28 sysroot_linux-aarch64=2.28
	touch $@
