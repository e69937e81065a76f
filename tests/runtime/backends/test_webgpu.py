"""When WebGPU is chosen, with doubles for the device. tests/platforms/webgpu.py runs it for real."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pnen_runtime import load
from pnen_runtime.backends import vulkan, webgpu
from pnen_runtime.backends.base import Unavailable
from pnen_runtime.exports.implied import with_webgpu
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.exports.shipped import FOLDER
from pnen_runtime.running import processes

L0 = read_manifest(FOLDER / "l0" / "l0.json")
STORED = replace(L0, variants=tuple(variant for variant in L0.variants if variant.backend != "webgpu"))


def test_a_stored_export_gets_webgpu_after_cuda_once():
    manifest = with_webgpu(STORED)
    names = [f"{variant.backend} {variant.precision}" for variant in manifest.variants]
    assert names[2:6] == ["cuda fp16", "cuda fp32", "webgpu fp16", "webgpu fp32"]
    assert with_webgpu(manifest) == manifest and manifest.files() == STORED.files()
    assert [variant.graph.name for variant in manifest.variants[4:6]] == ["l0.fp16.onnx", "l0.onnx"]


def test_its_own_simulation_decides_whether_fp16_is_trusted():
    for score in (49, 51):
        half, full = (v for v in with_webgpu(STORED, score).variants if v.backend == "webgpu")
        assert (half.check.trusted, full.check.trusted) == (score > 50, True)


@pytest.mark.parametrize("software", [False, True])
def test_only_a_real_gpu_is_chosen_unasked(monkeypatch, software):
    monkeypatch.setattr(processes, "_gpu_owner", None)
    monkeypatch.setattr(webgpu, "adapter", lambda: vulkan.Adapter("double", software, 1 << 30))
    monkeypatch.setattr(webgpu, "open_backend", lambda *_: SimpleNamespace(close=lambda: None))
    assert (load("l0-tiny", strict=True).backend == "webgpu") != software
    assert load("l0-tiny", backend="webgpu", strict=True).precision == "fp16"


def test_a_software_device_behind_a_display_controller_still_needs_consent(monkeypatch):
    monkeypatch.delenv(webgpu.ALLOW_SOFTWARE, raising=False)
    monkeypatch.setattr(webgpu, "adapter", lambda: vulkan.Adapter("llvmpipe", True, 1 << 27))
    with pytest.raises(Unavailable, match=f"llvmpipe, which needs {webgpu.ALLOW_SOFTWARE}=1"):
        webgpu.probe()


def test_the_best_gpu_is_named_and_the_least_gpu_sets_the_limit(monkeypatch):
    devices = [(4, b"software", 1), (1, b"integrated", 2), (2, b"discrete", 3)]
    listed = [SimpleNamespace(kind=kind, name=name, buffer_limit=limit) for kind, name, limit in devices]
    monkeypatch.setattr(vulkan, "_devices", lambda: listed)
    assert vulkan.find_adapter() == vulkan.Adapter("discrete", False, 2)


@given(st.integers(1 << 27, 1 << 32), st.integers(1, 900))
def test_the_longest_tile_fits_a_buffer_and_a_longer_one_would_not(limit, bytes_per_pixel):
    side, align = webgpu.longest_side(limit, bytes_per_pixel, L0.model), L0.model.align
    assert side % align == 0 and side**2 * bytes_per_pixel <= limit < (side + align) ** 2 * bytes_per_pixel
