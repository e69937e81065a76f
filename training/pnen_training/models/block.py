"""The pyramid non-local block (equations 10 to 13), and the blocks that the paper compares it with."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from ..choices import PYRAMIDS
from .attention import Attention
from .layers import conv, pad_to_multiple

GRID = 8
"""Feature maps, windows and strides are multiples of this, so that every scale divides them."""


@dataclass(frozen=True)
class BlockConfig:
    """One non-local block. The defaults are the paper's equations; sizes are in feature pixels."""

    scales: tuple[int, ...] = (2, 4, 8)
    """How much smaller each key and value map is. (1,) is the original non-local block."""
    key_width: int = 64
    value_width: int = 32
    pyramid: str = "patch"
    """`patch`: kernel = stride = scale. `strided`: 3×3 at that stride. `recursive`: 2×2 halvings, then 1×1."""
    shared_query: bool = True
    pools: tuple[int, ...] = ()
    """Pool keys and values to these grid sizes (APNB)."""
    window: int = 64
    window_stride: int = 48

    def __post_init__(self) -> None:
        for name in ("scales", "pools"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        if not self.scales or list(self.scales) != sorted(set(self.scales) & {1, 2, 4, 8}):
            raise ValueError(f"scales must be a rising choice of 1, 2, 4 and 8, got {self.scales}")
        if min(self.key_width, self.value_width, *self.pools) < 1:
            raise ValueError("key_width, value_width and pools must be positive")
        if self.pyramid not in PYRAMIDS:
            raise ValueError(f"pyramid must be one of {', '.join(PYRAMIDS)}, got {self.pyramid!r}")
        window, stride = self.window, self.window_stride
        if window % GRID or stride % GRID or not stride < window <= 2 * stride:
            raise ValueError(
                f"window and window_stride must be multiples of {GRID} with window_stride < window <= "
                f"2 * window_stride, got {window} and {stride}"
            )


def _embedding(channels: int, width: int, scale: int, pyramid: str) -> nn.Module:
    if pyramid == "patch":
        return nn.Conv2d(channels, width, scale, stride=scale)
    if pyramid == "recursive":
        return nn.Conv2d(channels, width, 1)
    if scale == 2:  # TensorFlow's "same" padding, which is one-sided here and empty at strides 4 and 8
        return nn.Sequential(nn.ZeroPad2d((0, 1, 0, 1)), nn.Conv2d(channels, width, 3, stride=2))
    return nn.Conv2d(channels, width, 3, stride=scale, padding=1 if scale == 1 else 0)


class AlignedBlock(nn.Module):
    """The block on a map whose height and width are multiples of `GRID`, as inside our networks."""

    def __init__(
        self, channels: int, reserved: tuple[int, int] = (0, 0), /, *, attention: str = "window", **options: Any
    ) -> None:
        """`reserved` channels of the keys and of the values are left for a subclass to fill."""
        super().__init__()
        self.config = config = BlockConfig(**options)
        key_width, value_width = config.key_width - reserved[0], config.value_width - reserved[1]
        scales, pyramid = config.scales, config.pyramid
        queries = 1 if config.shared_query else len(scales)
        halvings = scales[-1].bit_length() - 1 if pyramid == "recursive" else 0
        self.halve = nn.ModuleList(nn.Conv2d(channels, channels, 2, stride=2) for _ in range(halvings))
        self.query = nn.ModuleList(conv(channels, key_width, 1) for _ in range(queries))
        self.key = nn.ModuleList(_embedding(channels, key_width, s, pyramid) for s in scales)
        self.value = nn.ModuleList(_embedding(channels, value_width, s, pyramid) for s in scales)
        self.attention = Attention(scales, config.pools, config.window, config.window_stride, attention)
        self.project = conv(len(scales) * config.value_width, channels, 1, gain=0.1)

    def embed(self, features: Tensor) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """The queries, keys and values."""
        levels = {1: features}
        for step, halve in enumerate(self.halve):
            levels[2 << step] = halve(levels[1 << step])
        sources = [levels.get(scale, features) for scale in self.config.scales]
        queries = [embed(features) for embed in self.query]  # N, m, H, W
        keys = [embed(x) for embed, x in zip(self.key, sources, strict=True)]  # N, m, H/s, W/s     (10)
        values = [embed(x) for embed, x in zip(self.value, sources, strict=True)]  # N, n, H/s, W/s (11)
        return queries, keys, values

    def enhancement(self, features: Tensor) -> Tensor:
        return self.attention(*self.embed(features))  # N, S·n, H, W                                (12)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.project(self.enhancement(features))  # N, C, H, W                    (13)


class PyramidNonLocalBlock(AlignedBlock):
    """N×C×H×W to the same shape, for any H and W: each pixel is enhanced by similar regions at several scales.

    `attention` is "window" (overlapping and blended; linear in pixels) or "global" (exact; quadratic in time).
    Other keywords are the fields of `BlockConfig`.
    """

    def forward(self, features: Tensor) -> Tensor:
        height, width = features.shape[2:]
        enhanced = super().forward(pad_to_multiple(features, GRID))[:, :, :height, :width]
        return enhanced.contiguous() if features.is_contiguous() else enhanced  # the next layer may take a view
