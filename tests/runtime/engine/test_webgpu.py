"""WebGPU's variants. tests/platforms/webgpu.py runs them, and shows when they are chosen."""

from dataclasses import replace

from pnen_export.package.implied import with_webgpu
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.exports.shipped import FOLDER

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
