"""From whichever file the user named to the export that it belongs to."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ..choices import BACKENDS
from ..errors import PnenError
from .graph_header import Foreign, read_graph_header
from .manifest import File, Manifest, NotOurs, Variant, read_manifest
from .shipped import resolve


@dataclass(frozen=True)
class Export:
    name: str
    folder: Path
    manifest: Manifest
    """For an ONNX file on its own, one made up from its header."""
    wants_plan: bool = False
    """The user named a plan, so running anything else is a fallback."""
    problem: str | None = None
    """Why a manifest that is there was not used."""
    wants_frames: bool = False
    """The user named the graph for frames, so it runs on a CPU too."""


def open_export(source: str | os.PathLike[str]) -> Export:
    """Open `NAME.plan`, `NAME.json`, `NAME.onnx`, `NAME.VARIANT.onnx` or a shipped name."""
    path = resolve(source, ".json")
    suffix = path.suffix.lower()
    if suffix == ".json":
        return Export(path.stem, path.parent, read_manifest(path))
    if suffix == ".onnx":
        return _from_graph(path)
    if suffix in (".plan", ".engine", ".trt"):
        return _from_plan(path)
    if not path.exists():
        raise PnenError(f"{path} does not exist")
    if suffix in (".pt", ".pth", ".ckpt", ".safetensors"):
        raise Foreign.of(path, "holds PyTorch weights")
    raise PnenError(f"{path} is not an export: expected a .plan, .onnx or .json file")


def _from_plan(path: Path) -> Export:
    manifest, graph = path.with_suffix(".json"), path.with_suffix(".onnx")
    if manifest.exists():
        try:
            export = Export(path.stem, path.parent, read_manifest(manifest))
        except NotOurs:
            if not graph.exists():
                raise
            return replace(_from_graph(graph), wants_plan=True)
        with suppress(OSError, PnenError):  # if the graph is absent or damaged, the other files may still serve
            if graph.name == export.manifest.portable.name and File.of(graph) != export.manifest.portable:
                export = _from_graph(graph)  # it was replaced, so the plan and the other variants are stale
    elif graph.exists():
        export = _from_graph(graph)
        if export.wants_frames:  # NAME.frames.plan stands for its whole export, as NAME.plan does
            export = open_export(export.folder / f"{export.name}.json")
    elif path.exists():
        raise PnenError(f"{path} cannot be checked or run without {manifest.name} or {graph.name} beside it")
    else:
        raise PnenError(f"{path} does not exist, and there is no {graph.name} beside it")
    return replace(export, wants_plan=True)


def _from_graph(path: Path) -> Export:
    header, file, problem = read_graph_header(path), File.of(path), None
    for name in (path.stem, Path(path.stem).stem):
        if not (manifest_path := path.with_name(f"{name}.json")).exists():
            continue
        try:
            manifest = read_manifest(manifest_path)
        except NotOurs:
            problem = f"{manifest_path.name} is truncated or is not a pnen manifest, so {path.name} runs alone"
            continue
        if file == manifest.portable:
            return Export(name, path.parent, manifest)
        if own := tuple(replace(variant, auto=True) for variant in manifest.variants if variant.graph == file):
            return Export(name, path.parent, replace(manifest, variants=own))
        if manifest.frames and file == manifest.frames.variants[0].graph:
            backends = {variant.backend for variant in manifest.frames.variants}
            others = tuple(variant for variant in manifest.variants if variant.backend in backends)
            return Export(name, path.parent, replace(manifest, variants=others), wants_frames=True)
        if any(listed.name == file.name for listed in manifest.files()):
            problem = f"{path.name} has changed since {manifest_path.name} was written, so it runs alone and unchecked"

    if header.frames:
        raise PnenError(f"{path} takes only 8-bit frames, and needs the export that lists it: copy all of that")
    alone = Variant("cpu", header.precision, file, header.bytes_per_pixel, kernels=header.kernels)
    variants = [replace(alone, backend=backend) for backend in (("cpu",) if header.kernels else BACKENDS[1:])]
    if header.precision == "fp32" and not header.kernels:
        variants.append(replace(alone, backend="openvino", precision="bf16", auto=False))  # no gate result to go by
    manifest = Manifest(header.model, file, tuple(variants), weights=header.weights)
    return Export(path.stem, path.parent, manifest, problem=problem)
