"""From a checkpoint, a module or someone else's file to a checked export."""

import logging
import platform
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from pnen_calibration import samples as sample_images
from pnen_runtime.errors import PnenError
from pnen_runtime.exports.shipped import resolve
from pnen_runtime.exports.spec import Setting
from pnen_runtime.version import __version__
from pnen_training.models.network import Network

from .checking.gate import Gate, blocks_export, gates, remembered, without_blow_ups
from .checking.large_sizes import check_large_sizes
from .checking.ordering import by_speed
from .frames import FrameGate, check_size, gated, with_frames
from .package.staging import stage
from .package.variants import write_variants
from .plans import can_build, preferred, with_plan
from .request import Request, Result
from .routes.layered import LayeredRoute
from .routes.plain import PlainRoute, plain_graph
from .routes.route import Evidence, Route
from .sources.onnx_session import onnxruntime
from .sources.source import Source, from_file, from_module, hints_of
from .sources.tracing import Hopeless, plain_pytorch, trace, verify

log = logging.getLogger("pnen")


def export_checkpoint(request: Request) -> Result:
    onnxruntime()  # nothing can be checked without it
    path = resolve(request.source, ".pt")
    source = from_file(path, request)
    if not source.onnx and path.suffix.lower() in (".onnx", ".json", ".plan"):
        raise PnenError(f"{path} is a checkpoint that its own export would overwrite: rename it to end in .pt")
    output = request.destination(path, str(source.about["checkpoint_sha256"]))
    return _export(source, replace(request, output=output, name=request.name or path.stem))


def export_module(model: nn.Module, request: Request) -> Result:
    onnxruntime()
    return _export(from_module(model, request, {"module": type(model).__name__}), request)


@plain_pytorch()
def _export(source: Source, request: Request) -> Result:
    build_plan = can_build(request.plan)
    route, how = _choose_route(source, request)
    request, reference = _within_reach(request, source, route), remembered(partial(_reference, source, route))
    try:
        settings = tuple(Setting(*setting) for setting in request.settings.items())
        spec = replace(route.describe(source.task, request.context), settings=settings)
    except ValueError as error:
        raise PnenError(str(error)) from error
    if request.frames:
        check_size(request.frames, spec)
    usable = partial(without_blow_ups, spec=spec, reference=reference, name=source.name)
    extremes = usable(sample_images.built_in(source.task, spec.channels))
    samples = usable(sample_images.from_folder(request.images, spec.channels)) if request.images else extremes
    limits, gate = gates(request.min_psnr, request.fp16 or request.int8), Gate(spec, samples, reference, source.judge)

    with stage(request.output or Path(), request.name or request.source) as staged:
        drafts = route.draft(request, spec, Evidence(samples, extremes, reference), limits)
        manifest = write_variants(staged, spec, drafts, limits, without_bf16=not source.allows(torch.bfloat16))
        about = {"route": how, **_about(source), **drafts.about, "images": "own" if request.images else "built in"}
        manifest = replace(manifest, about=about)
        if build_plan:
            manifest = with_plan(manifest, preferred(manifest, request.plan), staged, request.plan)
        checked = []
        for variant in manifest.variants:
            outcome = gate.check(variant, manifest, staged.folder)
            if blocks_export(outcome.variant):
                raise PnenError(route.explain(outcome, manifest, staged))
            checked.append(outcome.variant)
        manifest = replace(manifest, variants=tuple(checked))
        in_bf16 = [variant.check.trusted for variant in checked if variant.precision == "bf16"]
        if in_bf16 and not (any(in_bf16) or request.images) and drafts.bf16_on_photos() >= limits["bf16"]:
            log.warning("BF16 fails the gate only on the built-in test patterns; --images with your own may admit it")
        if not route.known_fastest:
            manifest = by_speed(manifest, staged.folder)
        if request.frames:
            options = request.plan if build_plan else None
            manifest = with_frames(manifest, preferred(manifest, request.plan), request.frames, staged, options)
            manifest = gated(manifest, FrameGate(spec, samples, reference, source.judge), staged)
        staged.publish(manifest)
    return Result(staged.destination / f"{staged.name}.json", manifest, manifest.all_variants())


def _choose_route(source: Source, request: Request) -> tuple[Route, str]:
    """Our layers if they can hold the network, and else its plain graph; with which it is, and why, in words."""
    hints, ours = hints_of(request, source.onnx), isinstance(source.model, Network)

    def checked(route: Route) -> Route:
        if not (ours or route.sizes.fixed or (source.onnx and isinstance(route, PlainRoute))):
            check_large_sizes(source, route.run, route.channels, route.scale, route.sizes)
        return route

    try:
        graph = trace(source.network(), hints)
        if source.onnx:
            verify(source, graph)
        route = checked(LayeredRoute(graph, source.config.tiles_well, ours))
    except Hopeless:
        raise
    except PnenError as error:
        try:
            route = checked(PlainRoute(plain_graph(source, hints, request.settings), source.config.tiles_well))
        except PnenError as second:
            if str(second) == str(error):
                raise
            raise PnenError(f"{error}; nor does a plain graph serve: {second}") from error
        log.info("%s takes the plain route, without our kernels: %s", source.name, error)
        return route, f"plain: {error}"
    if not ours:
        log.info("%s takes the route through our layers, which hold all of it, and gets our kernels", source.name)
    return route, "layers"


def _within_reach(request: Request, source: Source, route: Route) -> Request:
    """The request without the precisions that this network cannot have."""
    if request.fp16 and not source.allows(torch.float16):
        log.warning("leaving out FP16: spandrel does not list %s as safe in it", source.name)
        request = replace(request, fp16=False)
    if request.int8 and isinstance(route, PlainRoute):
        log.warning("leaving out INT8, which the plain route does not have")
        request = replace(request, int8=False)
    return request


def _reference(source: Source, route: Route, batch: NDArray[np.float32]) -> NDArray[np.float32]:
    """The network itself, on an image that is padded as the graphs pad it."""
    height, width = (length * route.scale for length in batch.shape[2:])
    return source.result(route.sizes.padded(torch.tensor(batch)))[:, :, :height, :width].float().numpy()


def _about(source: Source) -> dict[str, object]:
    versions = {"pnen": __version__, "python": platform.python_version(), "onnxruntime": onnxruntime().__version__}
    return {
        **({"architecture": source.name} if source.config.published else {}),
        "task_options": dict(source.task.options),
        "enlargement": source.model.enlargement if source.model else 1,
        "versions": versions | {package: version(package) for package in ("torch", "onnx")},
        **source.about,
    }
