"""What we ask of onnxruntime's CUDA provider, and when we do not ask at all. No GPU takes part."""

from types import SimpleNamespace

import pytest

from pnen_runtime import PnenError
from pnen_runtime.backends import cuda
from pnen_runtime.backends.gpu import Gpu


def pretend(monkeypatch, site, built, gpu):
    ort = SimpleNamespace(__version__="1", cuda_version=built, get_available_providers=lambda: [cuda.PROVIDER])
    ort.__file__ = str(site / "onnxruntime" / "__init__.py")
    monkeypatch.setattr(cuda, "onnxruntime", lambda: ort)
    monkeypatch.setattr(cuda, "find_gpu", lambda: gpu)


def test_two_cudnn_wheels_in_one_folder_are_named(monkeypatch, tmp_path):
    pretend(monkeypatch, tmp_path, "13.0", Gpu("L4", "8.9", "13.2"))
    (tmp_path / "nvidia_cudnn_cu13-9.29.0.40.dist-info").mkdir()
    assert "L4" in cuda.probe()
    (tmp_path / "nvidia_cudnn_cu12-9.10.2.21.dist-info").mkdir()
    with pytest.raises(PnenError, match="both installed"):
        cuda.probe()


def test_tensor_cores_are_taken_from_fp32_only():
    assert [cuda.provider_options(precision)["use_tf32"] for precision in ("fp32", "fp16")] == ["0", "1"]


@pytest.mark.parametrize(
    ("built", "gpu", "refusal"),
    [
        ("13.0", Gpu("L4", "8.9", "13.2"), None),
        ("12.8", Gpu("P100", "6.0", "12.4"), None),
        ("13.0", Gpu("L4", "8.9", "12.4"), "needs NVIDIA driver 580 or later, and this one stops at CUDA 12.4"),
        ("13.0", Gpu("V100", "7.0", "13.0"), r"needs a Turing GPU or later, and this is V100 \(7.0\).*CUDA 12"),
        (None, Gpu("L4", "8.9", "11.8"), None),
    ],
)
def test_a_driver_or_gpu_that_is_too_old_is_named(monkeypatch, tmp_path, built, gpu, refusal):
    pretend(monkeypatch, tmp_path, built, gpu)
    if refusal is None:
        assert gpu.name in cuda.probe()
    else:
        with pytest.raises(PnenError, match=refusal):
            cuda.probe()
