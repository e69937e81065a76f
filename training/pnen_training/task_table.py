"""Every task, one entry each. It is plain data, so that `--help` imports nothing heavy: a function goes by its name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Stretch:
    """How a task serves other strengths; see `pnen_runtime.exports.spec.Strength`."""

    exponent: float
    powers: Mapping[str, float] = field(default_factory=dict)
    """The stretch multiplies each of these options by the strength to this power."""
    mixes: bool = False
    lesson: str | None = None
    """Where no option follows the stretch, a function in `data` that makes a pair for the highest strength.

    It takes a clean patch and a generator.
    """


@dataclass(frozen=True)
class TaskKind:
    """An image is its own target, unless a `teacher` makes one of it or the task `reads_targets`."""

    options: Mapping[str, float] = field(default_factory=dict)
    """With their defaults. With a `scale`, the input is the image shrunk by that."""
    channels: int = 3
    """Of a new model, unless the user says otherwise."""
    teacher: str | None = None
    """A filter in `data.teachers`. It takes an image and the options, and its results are cached."""
    reads_targets: bool = False
    """The targets are files of the user's."""
    noise: str | None = None
    """A function in `data` that spoils an input anew each time. It takes the input, the options and a generator."""
    shrinking: str | None = None
    """Another such function, which makes an input anew from its target."""
    stretch: Stretch | None = None
    remembers: bool = False
    """The model is a U with memory, and learns from clips that `data.clips` makes of the images."""
    scored_as: str | None = None
    """Where the options only bound the noise, the task that `pnen-eval` takes once it is given one of them."""
    scored_on_luma: bool = False
    recipe: Mapping[str, Any] = field(default_factory=dict)
    """What the fast recipe changes for this task."""
    unet_recipe: Mapping[str, Any] = field(default_factory=dict)
    """What it changes beyond that for a U, with two switches that `recipe.unet_recipe` explains."""


_SMOOTHING = {"gradient_weight": 0.05, "flat_share": 0.06, "flat_weight": 0.1}
_U_SMOOTHING = {"large_patches": True, "gradient_weight": 0.02}
_RESTORING = {"flat_share": 0.02, "grey_share": 0.2}
_U_RESTORING = {"trims": True, "each_patch": True, "early_share": 0.6, "grey_share": 0.12}
# The second pass magnifies any pattern of the network's own. The squared error hardly sees a faint one.
_BLIND = {"gradient_weight": 0.002, "halftone_share": 0.01}
_WEB = {"drawn_share": 0.08, "chroma_weight": 0.3}
_PEN_LINES = {"drawn_share": 0.12, "chroma_weight": 0.55}
_U_WEB = {"early_share": 0.3, "candidates": 2}

TASKS = {
    "l0": TaskKind(
        {"lam": 0.02, "kappa": 2.0},
        teacher="l0:l0_smooth",
        stretch=Stretch(0.5, {"lam": 1}),
        recipe=_SMOOTHING,
        unet_recipe=_U_SMOOTHING
        | {"mirrors": False, "recolour_share": 0.5, "blotch_weight": 0.08, "moved_weight": 15.0},
    ),
    "wmf": TaskKind(
        {"radius": 10, "sigma": 50.0},
        teacher="wmf:weighted_median",
        stretch=Stretch(0.5, {"sigma": 0.5}),
        recipe=_SMOOTHING,
        unet_recipe=_U_SMOOTHING,
    ),
    "sd": TaskKind(
        {"lam": 15.0, "mu": 50.0, "nu": 400.0, "iterations": 10},
        teacher="sd:sd_filter",
        stretch=Stretch(0.5, {"mu": -1, "nu": -1}),
        recipe=_SMOOTHING,
        unet_recipe=_U_SMOOTHING,
    ),
    "denoise": TaskKind(
        {"sigma": 30.0},
        channels=1,
        noise="noise:gaussian",
        stretch=Stretch(0.5, {"sigma": 0.5}),
        recipe=_RESTORING,
        unet_recipe={"trims": True},
    ),
    "denoise-blind": TaskKind(
        {"sigma": 50.0},
        noise="noise:unknown",
        stretch=Stretch(1, mixes=True, lesson="stronger:denoising"),
        scored_as="denoise",
        recipe=_RESTORING | _BLIND | {"stronger_share": 0.12},
        unet_recipe=_U_RESTORING,
    ),
    "denoise-video": TaskKind(
        {"sigma": 50.0},
        noise="noise:unknown",
        stretch=Stretch(1, mixes=True, lesson="stronger:denoising"),
        scored_as="denoise",
        remembers=True,
        recipe=_BLIND | {"gradient_weight": 5e-4, "stronger_share": 0.03, "flicker_weight": 0.1, "grey_share": 0.06},
        unet_recipe={"trims": True, "each_patch": True, "early_share": 0.0, "batch": 8, "patch": 96},
    ),
    "jpeg": TaskKind(
        {"quality": 20}, noise="jpeg:at_quality", scored_on_luma=True, recipe=_RESTORING, unet_recipe={"trims": True}
    ),
    "dejpeg": TaskKind(
        {"quality": 8},
        noise="jpeg:unknown",
        scored_as="jpeg",
        scored_on_luma=True,
        recipe=_RESTORING | _WEB,
        unet_recipe=_U_RESTORING | _U_WEB,
    ),
    "sr": TaskKind({"scale": 3}, recipe=_RESTORING, unet_recipe=_U_RESTORING | {"candidates": 4, "chroma_weight": 0.3}),
    "enlarge": TaskKind(
        {"scale": 2}, shrinking="shrinking:unknown", recipe=_RESTORING | _PEN_LINES, unet_recipe=_U_RESTORING | _U_WEB
    ),
    "pairs": TaskKind(reads_targets=True),
}
