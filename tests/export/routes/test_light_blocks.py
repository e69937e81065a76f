"""The blocks of efficient networks get our kernels, and keep to a memory budget."""

import pytest
import torch
import torch.nn.functional as F
from own_networks import conv, in_pytorch, write_onnx
from tiny import noise
from torch import nn

import pnen_export
import pnen_runtime
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.pixels.metrics import psnr

pytestmark = pytest.mark.usefixtures("elsewhere")


class SpatialAttention(nn.Module):
    """As in RLFN and RFDN: a coarse mask is resized to whatever size the image has."""

    def __init__(self, width):
        super().__init__()
        self.narrow, self.down, self.mask, self.widen = (
            conv(width, 4, 1),
            nn.Conv2d(4, 4, 3, 2),
            conv(4, 4),
            conv(4, width, 1),
        )

    def forward(self, x):
        coarse = self.mask(F.max_pool2d(self.down(narrow := self.narrow(x)), 7, 3))
        return x * self.widen(narrow + F.interpolate(coarse, (x.size(2), x.size(3)), mode="bilinear")).sigmoid()


class ContrastAttention(nn.Module):
    """As in IMDN: each channel's mean and deviation, summed one axis at a time."""

    def __init__(self, width):
        super().__init__()
        self.weights = nn.Sequential(conv(width, 4, 1), nn.ReLU(), conv(4, width, 1), nn.Sigmoid())

    def forward(self, x):
        def mean(y):
            return y.sum(3, keepdim=True).sum(2, keepdim=True) / (y.size(2) * y.size(3))

        return x * self.weights(mean((x - mean(x)).pow(2)).pow(0.5) + F.adaptive_avg_pool2d(x, 1))


class LargestChannel(nn.Module):
    """As in CBAM."""

    def __init__(self, width):
        super().__init__()
        self.mask = conv(2, 1, 7)

    def forward(self, x):
        return x * self.mask(torch.cat([x.mean(1, keepdim=True), x.max(1, keepdim=True)[0]], 1)).sigmoid()


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize("block", [SpatialAttention, ContrastAttention, LargestChannel])
def test_a_light_block_runs_on_the_kernels_whole_or_in_tiles(block, as_file):
    module, image, tiles = nn.Sequential(conv(3, 16), block(16), conv(16, 3)), noise(150, 611, 3), []
    manifest = read_manifest(
        path := pnen_export.export(write_onnx(module) if as_file else module, "mine", builder="none")
    )
    assert any(variant.kernels and variant.check.status == "passed" for variant in manifest.variants)
    assert psnr(pnen_runtime.load(path, precision="fp32")(image), in_pytorch(module, image)) >= 80
    result = pnen_runtime.load(path, precision="fp32", memory=8)(image, lambda _, total: tiles.append(total))
    assert tiles[0] > 1 and psnr(result, in_pytorch(module, image)) >= 45
