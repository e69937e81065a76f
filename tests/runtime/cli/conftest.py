import numpy as np
import onnx
import pytest

from pnen_runtime.exports.graph_header import METADATA_KEY, GraphHeader
from pnen_runtime.exports.spec import ModelSpec, Strength
from pnen_runtime.images import write_image

NEGATIVE = """<ir_version: 9, opset_import: ["" : 18]>
negative (float[n, 3, h, w] input) => (float[n, 3, H, W] output) <float one = {1}, float[4] scales = {1, 1, %d, %d}> {
    inverted = Sub(one, input)
    output = Resize(inverted, , scales)
}"""


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """`neg` gives an image's negative, and `big` also doubles its size."""
    folder = tmp_path_factory.mktemp("models")
    for name, scale in (("neg", 1), ("big", 2)):
        model = onnx.parser.parse_model(NEGATIVE % (scale, scale))
        header = GraphHeader(
            ModelSpec("pairs", 3, scale, "none", 1, 1, strength=Strength(0.25, 1, 1, mixes=True)), "fp32", 100
        )
        onnx.helper.set_model_props(model, {METADATA_KEY: header.to_json()})
        onnx.save(model, folder / f"{name}.onnx")
    return folder


@pytest.fixture
def engine(models, tmp_path, monkeypatch):
    """The flags that choose `neg`, in a working directory that holds a.png."""
    monkeypatch.chdir(tmp_path)
    write_image("a.png", np.random.default_rng(0).integers(0, 256, (10, 14, 3), np.uint8))
    return ["--engine", str(models / "neg.onnx"), "--backend", "cpu", "--threads", "1"]
