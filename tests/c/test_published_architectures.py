"""Each architecture that people publish, from its file to a real plan, and to pictures from Python and C."""

import pytest
from c.programs import OK
from published import by_spandrel, saved
from tiny import noise

import pnen_runtime
from pnen_export.cli.export import main as export
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.pixels.metrics import psnr

EXPECTED = {
    "ESRGAN": ("layers", "seamless", True),
    "Compact": ("layers", "seamless", True),
    "SPAN": ("layers", "seamless", True),
    "PLKSR": ("layers", "seamless", True),
    "RealPLKSR": ("layers", "faded", False),
    "SAFMN": ("layers", "seamless", False),
    "UpCunet2x": ("layers", "faded", True),
    "NAFNet": ("layers", "faded", False),
    "RCAN": ("layers", "faded", False),
    "DnCNN": ("layers", "seamless", False),
    "DRUNet": ("layers", "seamless", False),
    "FBCNN": ("layers", "faded", True),
    "OmniSR": ("plain", "faded", True),
    "SwinIR": ("plain", "faded", False),
    "SCUNet": ("plain", "faded", True),
    "DAT": ("plain", "faded", False),
    "HAT": ("plain", "faded", False),
}
"""Route, tiles and FP16, as in docs/other-networks.md."""


@pytest.mark.networks
@pytest.mark.parametrize("name", EXPECTED)
def test_it_exports_builds_a_plan_and_gives_what_spandrel_gives(name, tmp_path, capsys, unsanitized):
    path, (route, tiling, fp16) = saved(name, tmp_path), EXPECTED[name]
    assert export(["--ckpt", str(path), "--fp16", "--builder", "rtx", "--require-tensorrt", "--max-side", "768"]) == 0
    manifest, notices = read_manifest(exported := path.with_suffix(".json")), capsys.readouterr().err
    assert (manifest.about["route"].partition(":")[0], manifest.model.tiling) == (route, tiling)
    assert manifest.plan.precision == ("fp16" if fp16 else "fp32") and ("leaving out FP16" in notices) != fp16
    assert "route" in notices and "results differ" not in notices
    assert manifest.model.attention == "none" and any(v.kernels for v in manifest.variants) == (route == "layers")

    options = {"backend": "cpu", "precision": "fp32", "strict": True}
    with pnen_runtime.load(exported, **options) as engine:
        for size in ((1, 1), (5, 70), (51, 37)):
            result = engine(image := noise(*size, manifest.model.channels))
            assert psnr(result.clip(0, 1), by_spandrel(path, image)) >= 80, size
    from_c = unsanitized.drive(exported, image, **options)
    assert from_c.status == OK and psnr(from_c.image, result) >= 80
