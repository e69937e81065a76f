"""Finding out what a module takes and gives by trying it, and making sure that its layers are the same function."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from pnen_calibration.layers.geometry import sides_taken
from pnen_calibration.layers.graph import LayerGraph
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.spec import INPUT
from pnen_runtime.pixels.metrics import psnr
from pnen_training.models.foreign import ForeignModel
from pnen_training.models.network import Network
from pnen_training.models.sizes import SizeRule

from .copies import PrivateCopy, Unfit, described, plain_pytorch
from .fitting import Recording, fit
from .recorder import Recorder
from .remembering import WithState
from .simplifying import leading_to, simplified

CHANNELS = (3, 1)
SIDES = (64, 72, 96, 256, 240)
"""A module has to run on one of these for a start."""
LARGEST_MULTIPLE = 256
LARGEST_MINIMUM = 512
BLOWN_UP = 1e3
FAINT = 0.02
SAME_PSNR = 70.0
"""Below this, a difference between the layers and the module is not rounding."""


class Runs(Protocol):
    """A network that can be tried."""

    @property
    def name(self) -> str: ...

    @property
    def result(self) -> Callable[[Tensor], Any]: ...


@dataclass(frozen=True)
class Hints:
    """What the user says of a module. The rest is found out."""

    channels: int | None = None
    scale: int | None = None
    multiple: int | None = None


def trace(model: nn.Module | PrivateCopy, hints: Hints | None = None) -> LayerGraph:
    network, hints = model if isinstance(model, PrivateCopy) else PrivateCopy(model), hints or Hints()
    with plain_pytorch():
        if isinstance(network.module, WithState):
            return _trace_ours(network, network.module.model, network.module.planes)
        if isinstance(network.module, Network) and type(network.module).forward is Network.forward and hints == Hints():
            return _trace_ours(network, network.module, network.module.config.channels)
        return _trace_any(network, hints)


def _trace_ours(network: PrivateCopy, model: Network, planes: int) -> LayerGraph:
    """One image is enough for a network that says what it needs, and on such a size neither pads nor crops."""
    side = model.multiple * math.ceil(16 / model.multiple)
    recording = _record(network, noise(planes, side, side), None)
    return LayerGraph(simplified(fit([recording], model.multiple)), model.config.scale, SizeRule(model.multiple))


def _trace_any(network: PrivateCopy, hints: Hints) -> LayerGraph:
    known = SizeRule()
    if isinstance(network.module, ForeignModel):
        known, hints = (
            network.module.config.sizes,
            replace(hints, channels=hints.channels or network.module.config.channels),
        )
    if known.square:
        raise PnenError(f"{network.name} takes only square images, which no layer of ours pads to")
    first = next((x.in_channels for x in network.module.modules() if isinstance(x, nn.Conv2d)), CHANNELS[0])
    channels, scale, side = probe(network, replace(hints, multiple=hints.multiple or known.multiple), first)
    layers = fit([_record(network, noise(channels, side, side), scale)], 1)  # what is refused here is at any size
    period = math.lcm(side, *(size.period for layer in layers.values() for size in layer.size))
    divisors = [n for n in range(known.multiple, LARGEST_MULTIPLE + 1, known.multiple) if period % n == 0]
    errors: list[PnenError] = []
    for multiple in [hints.multiple] if hints.multiple else divisors or [known.multiple]:
        try:
            graph = _graph(network, channels, scale, multiple, side)
            graph = replace(
                graph, sizes=replace(known, multiple=multiple, minimum=max(graph.sizes.minimum, known.minimum))
            )
            verify(network, graph)
        except PnenError as error:
            errors.append(error)
            continue
        if unfollowed := [error for error in errors if not isinstance(error, Unfit)]:
            raise PnenError(f"{unfollowed[-1]}, unless images are padded first with --multiple {multiple}")
        return graph
    raise PnenError(str(errors[-1])) from errors[-1].__cause__


def noise(channels: int, height: int, width: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng([height, width]).random((1, channels, height, width), np.float32))


def scale_of(network: Runs, image: Tensor, result: Any, expected: int | None) -> int:
    if not isinstance(result, Tensor) or not result.is_floating_point():
        if isinstance(result, tuple | list | dict):
            names = ", ".join(map(str, result if isinstance(result, dict) else range(len(result))))
            raise PnenError(f"{network.name} returns {type(result).__name__} ({names}): choose one with --take")
        kind = result.dtype if isinstance(result, Tensor) else type(result).__name__
        raise PnenError(f"{network.name} returns {kind}; wrap it in a module that returns one tensor of floats")
    scale = expected or max(1, result.shape[-1] // image.shape[-1] if result.dim() else 1)
    if result.shape != (*image.shape[:2], image.shape[2] * scale, image.shape[3] * scale):
        raise Unfit(
            f"{network.name} turns {described(image)} into {described(result)}, but must keep the channels, and "
            f"multiply the height and width by {expected or 'one whole number'}"
        )
    return scale


def probe(network: Runs, hints: Hints, first: int = CHANNELS[0]) -> tuple[int, int, int]:
    """The channels, the scale, and a side that the network takes. `first` is the channels of its first layer."""
    choices = [hints.channels] if hints.channels else list(dict.fromkeys((*CHANNELS, first)))
    errors = []
    for side in (math.ceil(side / (hints.multiple or 1)) * (hints.multiple or 1) for side in SIDES):
        for channels in choices:
            try:
                result = network.result(image := noise(channels, side, side))
                if channels not in CHANNELS:
                    raise PnenError(
                        f"{network.name} takes {channels} channels, but an export takes grey or RGB: give each "
                        "further plane, such as a noise level, its value with --set NAME=VALUE"
                    )
                return channels, scale_of(network, image, result, hints.scale), side
            except Unfit as error:
                errors.append((channels, error))
    # A wrong result says more than a failure, which may only be that of a wrong guess.
    best = min(errors, key=lambda found: (found[1].__cause__ is not None, found[0] != first))[1]
    advice = "; if it needs sides of some multiple, say so with --multiple" * (
        "size" in str(best) and (hints.multiple or 1) == 1
    )
    raise PnenError(f"{best}{advice}") from best.__cause__


def first_result(network: Runs, hints: Hints) -> tuple[Tensor, Any]:
    """An image that the network runs on, and whatever it gives. Raises `Unfit` if there is none."""
    errors = []
    for side, channels in product(SIDES, [hints.channels] if hints.channels else CHANNELS):
        side = SizeRule(hints.multiple or 1).side(side)
        try:
            return (image := noise(channels, side, side)), network.result(image)
        except Unfit as error:
            errors.append(error)
    raise errors[0]


def _record(network: PrivateCopy, image: Tensor, scale: int | None) -> Recording:
    """With a `scale`, the result is checked against it."""
    recorder = Recorder(image.shape)
    result = network.result(image, recorder.watch)
    if scale:
        scale_of(network, image, result, scale)
    return leading_to(recorder.result(result), recorder.steps)


def _graph(network: PrivateCopy, channels: int, scale: int, multiple: int, side: int) -> LayerGraph:
    # One more than a power of two stays odd when it is halved upwards, and one less when it is halved downwards. So
    # on the first image, everything that a module does about odd sizes is done.
    n = max(2, side // multiple)
    first = n + 1, 2 * n - 1
    others = (n + n // 2 - 1, n), (n, n + 1), (n + 3 * n // 16, n + 11 * n // 32), (n + 2, n + n // 8 + 2)
    recordings = [_record(network, noise(channels, first[0] * multiple, first[1] * multiple), scale)]
    for rows, cols in dict.fromkeys(others):
        with suppress(Unfit):  # the layers will tell whether that is a matter of small sizes only
            recordings.append(_record(network, noise(channels, rows * multiple, cols * multiple), scale))
    graph = LayerGraph(fit(recordings, multiple), scale, SizeRule(multiple))
    least = int(np.flatnonzero(~sides_taken(graph))[-1]) + 1
    if least * multiple > LARGEST_MINIMUM:
        raise Unfit(f"{network.name} does not take every multiple of {multiple} as a side; name one with --multiple")
    try:
        calm_trial(network, channels, least * multiple, least * multiple, scale)
    except PnenError:  # PyTorch has no instance norm or deviation of a single pixel, though our layers have
        least += 1
    return replace(graph, layers=simplified(graph.layers), sizes=SizeRule(multiple, least * multiple))


def calm_trial(network: Runs, channels: int, height: int, width: int, scale: int) -> tuple[Tensor, Tensor]:
    """An image of noise and the network's result. The noise is faint if the network blows up on what no photo holds."""
    expected = network.result(image := noise(channels, height, width))
    scale_of(network, image, expected, scale)
    if not expected.abs().max() < BLOWN_UP:
        expected = network.result(image := 0.5 + (image - 0.5) * FAINT)
    if not expected.isfinite().all():
        raise PnenError(f"{network.name} gives NaN or infinite values on a {described(image)} image of noise")
    return image, expected


def verify(network: Runs, graph: LayerGraph) -> None:
    """On sizes that had no part in the fitting."""
    for size in dict.fromkeys(tuple(map(graph.units, size)) for size in ((1, 1), (43, 54), (531, 12), (21, 554))):
        height, width = (units * graph.multiple for units in size)
        image, expected = calm_trial(network, graph.layers[INPUT].channels, height, width, graph.scale)
        peak = max(1.0, float(expected.abs().max()))
        if not (score := psnr(graph.run(image).numpy() / peak, expected.numpy() / peak)) >= SAME_PSNR:
            raise PnenError(
                f"{network.name} does something else on a {described(image)} image than on others ({score:.0f} dB "
                "apart): its forward may branch on the size, or keep state from call to call"
            )
