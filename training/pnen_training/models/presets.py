"""Architectures and presets by name, and their configurations as plain data."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from ..choices import ARCHITECTURES, BLOCKS, PRESETS
from .base import ModelConfig
from .block import BlockConfig
from .memnet import MemNet, MemNetConfig
from .memory import MemoryUNet, MemoryUNetConfig
from .network import Network
from .pnen import Pnen, PnenConfig
from .rdn import Rdn, RdnConfig
from .unet import UNet, UNetConfig

_FAMILIES: dict[str, tuple[Any, Any]] = {
    "pnen": (PnenConfig, Pnen),
    "memnet": (MemNetConfig, MemNet),
    "rdn": (RdnConfig, Rdn),
    "memory": (MemoryUNetConfig, MemoryUNet),
    "unet": (UNetConfig, UNet),
}
_BLOCKS = {
    "paper": BlockConfig(),
    "released": BlockConfig(key_width=32, value_width=64, pyramid="strided", shared_query=False),
    "small": BlockConfig(key_width=16, value_width=16, pyramid="recursive", window=32, window_stride=24),
}
_UNET_BLOCK = replace(_BLOCKS["small"], window_stride=16)
"""Windows that overlap by half fade into each other everywhere, so that their grid does not show."""
_SMALL: dict[str, dict[str, Any]] = {
    "pnen": {"width": 48, "exit_width": 32, "batch_norm": False},
    "memnet": {"width": 48, "recursions": 2, "batch_norm": False},
    "rdn": {"width": 48, "blocks": 6, "layers": 3, "growth": 32, "wide_exit": False},
}
_DEEPER_BY = {"pnen": 1, "memnet": 3, "rdn": 1}  # blocks; the paper's deeper MemNet has 1,056k and its RDN 23.38M


def build_model(
    arch: str = "pnen",
    preset: str = "small",
    *,
    channels: int = 3,
    scale: int = 1,
    block: str | None = None,
    scales: Sequence[int] | None = None,
    pyramid: str | None = None,
    deeper: bool = False,
    width: int | None = None,
    blocks: int | None = None,
    widths: Sequence[int] | None = None,
    units: Sequence[int] | None = None,
    attention: str = "window",
) -> Network:
    """A network with fresh weights.

    `block` swaps the architecture's non-local block for "none", "nlb", "apnb" or "pnb"; `scales` and `pyramid` vary
    the last. `scale` is the super-resolution factor. `width` and `blocks` override the preset's size. For
    "unet-pnb", `widths` and `units` give each level's channels and residual units.
    """
    for name, value, known in (("arch", arch, ARCHITECTURES), ("preset", preset, PRESETS), ("block", block, BLOCKS)):
        if value not in (*known, None):
            raise ValueError(f"{name} must be one of {', '.join(known)}, got {value!r}")
    family = arch.removesuffix("-pnb")
    kind = block or ("none" if arch in ("memnet", "rdn") else "pnb")
    usual = _UNET_BLOCK if (family, preset) == ("unet", "small") else _BLOCKS[preset]
    options = {"channels": channels, "scale": scale, "block": _block(kind, usual, scales, pyramid)}
    if preset == "small" or family == "unet":
        options |= {"fold": scale if scale > 1 else 2, "normalize": True, "gate": scale == 1}
    elif family == "rdn":
        options["fold"] = scale
    config_type, network_type = _FAMILIES[family]
    if family == "unet":
        options |= _levels(width, blocks, widths, units, deeper)
        config = config_type(**options, exact=True, colour=kind == "pnb")
    elif widths is not None or units is not None:
        raise ValueError(f"widths and units belong to unet-pnb; {arch} takes width and blocks")
    else:
        options |= _SMALL[family] if preset == "small" else {}
        options |= {name: value for name, value in (("width", width), ("blocks", blocks)) if value is not None}
        config = config_type(**options)
        config = replace(config, blocks=config.blocks + deeper * _DEEPER_BY[family])
    model = network_type(config)
    model.set_scope(attention)
    return model


def _levels(
    width: int | None, blocks: int | None, widths: Sequence[int] | None, units: Sequence[int] | None, deeper: bool
) -> dict[str, Any]:
    """Unless told, each level has 16 channels and one unit more than the one before. `blocks` is the last's units."""
    if (widths is not None and width is not None) or (units is not None and blocks is not None):
        raise ValueError("give width or widths, and blocks or units, not both")
    count = len(widths or units or range(3))
    widths = widths or [(32 if width is None else width) + 16 * level for level in range(count)]
    last = count if blocks is None else blocks
    units = units or [*(min(level, last) for level in range(1, count)), last]
    units = (*units[:-1], units[-1] + deeper)
    return {"width": widths[0], "widths": widths[1:], "units": units, "block_level": min(len(widths), 3)}


def _block(kind: str, config: BlockConfig, scales: Sequence[int] | None, pyramid: str | None) -> BlockConfig | None:
    if kind == "pnb":
        chosen = config.scales if scales is None else tuple(sorted(scales))
        return replace(config, scales=chosen, pyramid=pyramid or config.pyramid)
    if scales is not None or pyramid is not None:
        raise ValueError(f"scales and pyramid belong to the block 'pnb', but this model's block is {kind!r}")
    if kind == "nlb":
        return replace(config, scales=(1,))
    if kind == "apnb":
        narrow = min(config.key_width, config.value_width)  # matches the paper's +17k for two blocks
        return replace(config, scales=(1,), pools=(1, 3, 6, 8), pyramid="patch", key_width=narrow, value_width=narrow)
    return None


def as_in_format_2(config: UNetConfig) -> list[UNetConfig]:
    """The U's that the same options of `build_model` may have given in the releases that wrote checkpoint format 2.

    Their block had windows of 16, and unless told the scales 1, 2 and 4.
    """
    blocks = [block := config.block]
    if block and block.window_stride == _UNET_BLOCK.window_stride:
        choices = (block.scales, (1, 2, 4)) if block.scales == _UNET_BLOCK.scales else (block.scales,)
        blocks = [replace(block, scales=scales, window=16, window_stride=8) for scales in choices]
    return [replace(config, exact=False, colour=False, block=block) for block in blocks]


def describe(config: ModelConfig) -> dict[str, Any]:
    """`config` as the plain data that a checkpoint stores."""
    family = next(name for name, (config_type, _) in _FAMILIES.items() if isinstance(config, config_type))
    return {"family": family, **asdict(config)}


def rebuild(description: dict[str, Any]) -> Network:
    """The network that `describe` described, with fresh weights."""
    options = dict(description)
    config_type, network_type = _FAMILIES[options.pop("family")]
    block = options.pop("block")
    return network_type(config_type(block=BlockConfig(**block) if block else None, **options))
