"""Networks as users write them: in the shapes of well-known ones, and drawn at random."""

import random
import warnings
from pathlib import Path

import torch
import torch.nn.functional as F
from tiny import planes
from torch import nn

from pnen_training import PyramidNonLocalBlock


def block(channels, **options):
    """A fresh block adds next to nothing to its input, which would hide a fault in it."""
    made = PyramidNonLocalBlock(channels, key_width=8, value_width=4, window=16, window_stride=8, **options)
    with torch.no_grad():
        made.project.weight *= 10
    return made


def conv(inputs, outputs, kernel=3, **options):
    return nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2, **options)


class MeanShift(nn.Conv2d):
    def __init__(self, sign):
        super().__init__(3, 3, 1)
        self.weight.data = torch.eye(3).view(3, 3, 1, 1)
        self.bias.data = sign * torch.tensor([0.45, 0.44, 0.40])
        self.requires_grad_(False)


class Edsr(nn.Module):
    def __init__(self, width=8, units=2):
        super().__init__()
        self.sub_mean, self.add_mean, self.head = MeanShift(-1), MeanShift(1), conv(3, width)
        self.units = nn.ModuleList(
            nn.Sequential(conv(width, width), nn.ReLU(True), conv(width, width)) for _ in range(units)
        )
        self.block = block(width)
        self.tail = nn.Sequential(nn.utils.parametrizations.weight_norm(conv(width, 4 * width)), nn.PixelShuffle(2))
        self.output = conv(width, 3)

    def forward(self, x):
        x = deep = self.head(self.sub_mean(x))
        for unit in self.units:
            change = unit(deep).mul(0.1)
            change += deep
            deep = change
        deep = self.block(deep)
        deep += x
        return self.add_mean(self.output(self.tail(deep)))


class DnCnn(nn.Module):
    def __init__(self, width=8):
        super().__init__()
        middle = [nn.Sequential(conv(width, width, bias=False), nn.BatchNorm2d(width), nn.ReLU(True)) for _ in range(2)]
        for _, norm, _ in middle:
            norm.running_mean.normal_(0, 0.1)
            norm.running_var.uniform_(0.1, 0.5)
        self.layers = nn.Sequential(conv(1, width), nn.ReLU(), *middle, block(width), nn.Dropout(), conv(width, 1))

    def forward(self, x):
        return x - self.layers(x)


class Compact(nn.Module):
    """Real-ESRGAN's small network."""

    def __init__(self, width=8, depth=2, scale=3):
        super().__init__()
        self.scale, self.body = scale, nn.ModuleList([conv(3, width), nn.PReLU(width)])
        for _ in range(depth):
            self.body.extend([conv(width, width), nn.PReLU(width)])
            self.body[-1].weight.data.uniform_(-0.2, 1.2)
        self.body.extend([block(width), conv(width, 3 * scale**2)])

    def forward(self, x):
        out = x
        for layer in self.body:
            out = layer(out)
        out = F.pixel_shuffle(out, self.scale)
        out += F.interpolate(x, scale_factor=self.scale, mode="nearest")
        return out


class UNet(nn.Module):
    """Takes multiples of 4 only."""

    def __init__(self, width=8):
        super().__init__()
        self.input = conv(3, width, padding_mode="reflect")
        self.down = nn.ModuleList([conv(width, width), conv(width, width, stride=2)])
        self.block, self.up = block(width), nn.ConvTranspose2d(width, width, 4, 2, 1)
        self.merge, self.output = conv(2 * width, width, groups=2), conv(2 * width, 3, 1)

    def forward(self, x):
        fine = F.leaky_relu(self.input(x), 0.1, inplace=True)
        middle = F.gelu(self.down[0](F.max_pool2d(fine, 2)))
        coarse = self.block(F.silu(self.down[1](middle)))
        middle = self.merge(torch.cat([self.up(coarse), middle], dim=1)).tanh()
        return x + self.output(torch.cat((F.interpolate(middle, scale_factor=2.0, mode="bilinear"), fine), 1))


class Function(nn.Module):
    """`function(x, *parts)` as a module."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x, *more):
        return self.function(x, *more, *self.parts)


def _convolution(rng, width):
    kernel, dilation = (rng.randint(1, 5), rng.randint(1, 5)), rng.choice([1, 1, 2, (1, 3)])
    options = {"groups": rng.choice([1, 1, 2, width]), "bias": rng.random() < 0.7}
    mode = rng.choice(["zeros", "zeros", "reflect", "replicate"])
    return nn.Conv2d(width, width, rng.choice([kernel, kernel[0]]), 1, "same", dilation, padding_mode=mode, **options)


def _pointwise(rng, width):
    norm = nn.BatchNorm2d(width, affine=rng.random() < 0.5)
    norm.running_mean.normal_(0, 0.2)
    gain, inplace = torch.rand(width, 1, 1) + 0.5, rng.random() < 0.5
    modules = [nn.ReLU(inplace), nn.LeakyReLU(0.2, inplace), nn.PReLU(rng.choice([1, width])), nn.SiLU(inplace), norm]
    modules += [
        nn.GELU(rng.choice(["none", "tanh"])),
        nn.Tanh(),
        nn.ELU(0.7),
        nn.Mish(),
        nn.Hardswish(),
        nn.Softplus(2),
    ]
    functions = [
        lambda x: x.clamp(-0.3, 0.4),
        lambda x: (1 - x * gain) / 2,
        lambda x: torch.cat(x.chunk(2, 1)[::-1], 1),
        lambda x: x * x[:, 1:2].sigmoid(),
        lambda x: x[:, torch.arange(width).roll(1)] / (x.abs() + 1),
        lambda x: torch.maximum(x, x.mean(1, keepdim=True)),
    ]
    return rng.choice([*modules, *map(Function, functions)])


def _level(rng, width, inner):
    """Down by a factor, `inner`, and up again."""
    k, mode = rng.choice([2, 2, 3]), rng.choice(["nearest", "nearest-exact", "bilinear", "bicubic"])
    ceil_mode = rng.random() < 0.5
    downs = [
        nn.MaxPool2d(k, ceil_mode=ceil_mode),
        nn.MaxPool2d(3, k, 1),
        nn.AvgPool2d(k, ceil_mode=ceil_mode),
        nn.AvgPool2d(3, k, 1, count_include_pad=ceil_mode),
        nn.Conv2d(width, width, 3, k, 1),
        nn.Sequential(nn.PixelUnshuffle(k), conv(width * k * k, width, 1)),
        nn.Upsample(scale_factor=1 / k, mode=mode),
    ]
    ups = [
        nn.Upsample(scale_factor=k, mode=mode),
        nn.ConvTranspose2d(width, width, k, k, groups=rng.choice([1, 2])),
        nn.ConvTranspose2d(width, width, 3, k, 1, k - 1, bias=False),
        nn.ConvTranspose2d(width, width, k + 2, k, 1),
        nn.Sequential(conv(width, width * k * k), nn.PixelShuffle(k)),
    ]
    if rng.random() < 0.25:
        return Function(
            lambda x, *parts: x + F.interpolate(parts[1](parts[0](x)), x.shape[2:], mode=mode), rng.choice(downs), inner
        )
    return Function(lambda x, way: x + way(x), nn.Sequential(rng.choice(downs), inner, rng.choice(ups)))


def random_network(seed, widths=(4, 6, 18)):
    """The network, and its channels."""
    rng, _ = random.Random(seed), torch.manual_seed(seed)
    channels, width, scale = rng.choice([1, 3]), rng.choice(widths), rng.choice([1, 1, 2, 3])

    def run():
        kinds = rng.choices([_convolution, _pointwise, lambda *_: block(width)], [4, 6, 1], k=rng.randint(1, 3))
        return [kind(rng, width) for kind in kinds]

    body = nn.Sequential(*run())
    for _ in range(rng.randint(0, 2)):
        body = nn.Sequential(*run(), _level(rng, width, body))
    ends = conv(channels, width, rng.choice([1, 3, 5])), conv(width, channels * scale**2)
    return nn.Sequential(ends[0], body, ends[1], nn.PixelShuffle(scale)).eval(), channels


def write_onnx(module, path="theirs.onnx", shape=(1, 3, 41, 53), opset=17, axes=(2, 3), dtype=torch.float32, more=None):
    """As most published graphs were written. `more` has the further inputs by name."""
    more = more or {}
    with warnings.catch_warnings(action="ignore"):
        sides = {axis: f"side{axis}" for axis in axes}
        varying = {"lq": sides} | {name: sides for name, x in more.items() if x.shape[2:] == shape[2:]}
        inputs, names = (torch.rand(shape).to(dtype), *more.values()), ["lq", *more]
        torch.onnx.export(
            module.eval(), inputs, path, opset_version=opset, dynamo=False, input_names=names, dynamic_axes=varying
        )
    return Path(path)


@torch.no_grad()
def in_pytorch(module, image, *more):
    return module.eval()(torch.from_numpy(planes(image)), *more)[0].permute(1, 2, 0).numpy()
