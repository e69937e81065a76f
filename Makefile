# Each target installs what it needs into a virtual environment inside the checkout.
PYTHON ?= python3
GPU_EXTRAS ?= gpu,rtx
export ORT_DISABLE_TELEMETRY = 1

BIN := .venv/bin
PHOTO := runtime/pnen_runtime/assets/coffee.jpg
BUILT_FROM := pyproject.toml hatch_build.py $(shell find runtime/c -type f)

.PHONY: demo test lint test-gpu clean

demo: .venv/cpu.installed
	$(BIN)/pnen-infer $(PHOTO) --compare -o demo.png

test: lint build/onnxruntime-oldest .venv/openvino.added
	$(BIN)/pytest

lint: .venv/dev.installed .venv/spandrel.added
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy tools examples hatch_build.py

# An environment of its own, since onnxruntime and onnxruntime-gpu overwrite each other.
test-gpu: .venv-gpu/installed
	.venv-gpu/bin/pnen-info
	PNEN_REQUIRE_GPU=1 .venv-gpu/bin/pytest tests/gpu
	.venv-gpu/bin/pnen-bench

clean:
	rm -rf .venv .venv-gpu build demo.png demo_compare.png

.venv/%.installed: $(BUILT_FROM)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

# pnen-bench times it. Without its dependencies it has no telemetry.
.venv/openvino.added: | .venv/dev.installed
	$(BIN)/pip install --quiet --no-deps openvino
	touch $@

# Its dependency torchvision does not import beside the pinned torch, and the tests do without.
.venv/spandrel.added: | .venv/dev.installed
	$(BIN)/pip install --quiet --no-deps "spandrel>=0.4.1"
	touch $@

# libpnen declares onnxruntime's ABI itself, so it is tested against the oldest version too. This build has OpenVINO.
build/onnxruntime-oldest: | .venv/dev.installed
	$(BIN)/pip install --quiet --no-deps --target $@ onnxruntime-openvino==1.24.1

.venv-gpu/installed: $(BUILT_FROM)
	test -x .venv-gpu/bin/pip || $(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/pip install --quiet --editable ".[$(GPU_EXTRAS),export,train]" pytest hypothesis
	touch $@
