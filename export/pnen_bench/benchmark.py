"""One whole benchmark: export, heats, race, profile and start-up."""

import logging
import sys
import tempfile
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from tqdm import tqdm

from pnen_calibration.samples import photo
from pnen_export.exporter import export_checkpoint
from pnen_export.plans import PlanOptions
from pnen_export.request import Request, Result
from pnen_export.retarget import retarget
from pnen_runtime.backends import open_variant
from pnen_runtime.errors import NoExport, PnenError
from pnen_runtime.exports.finding import open_export
from pnen_runtime.exports.manifest import Variant
from pnen_runtime.exports.shipped import resolve
from pnen_runtime.pixels.metrics import psnr
from pnen_runtime.tiles import run_tiled
from pnen_training.checkpoint import read_checkpoint, save_checkpoint
from pnen_training.data.tasks import Task
from pnen_training.evaluation.authors_method import patch_geometry
from pnen_training.evaluation.predictors import predictor
from pnen_training.models.memnet import MemNet
from pnen_training.models.pnen import Pnen
from pnen_training.models.presets import build_model
from pnen_training.models.rdn import Rdn

from .field import Contender, Setup, classical, missing_peer, ncnn_peers, our_variants, peers
from .host import HostWork, measure_host_work
from .peers import export_for_ncnn, export_plain
from .race import Ratio, Row, fastest_by_each_method, heat, race, ratios, sized
from .runner import Runner
from .split import Split, measure_split
from .startup import Startup, measure_startup

log = logging.getLogger("pnen")

GRAPHS = (".onnx", ".json", ".plan")
"""A file with any other ending holds weights."""
PROFILED = np.s_[:1080, :1920]
MOST_SCORES = 2e9
CONVERTED_DB = 40.0
"""A converted graph that is further than this from the original computes something else."""
CLOSE = 1.5
"""Heats are not run in turns, so a peer that took up to this many times as long as the winner may yet be faster."""


@dataclass(frozen=True)
class Settings:
    model: str
    """Weights, an ONNX file, an export or a shipped name; with `untrained`, a preset."""
    untrained: bool
    width: int
    height: int
    attention: str
    """With window attention the plain peers use the authors' patches; with global, all do the same arithmetic."""
    threads: int
    rounds: int
    compile_too: bool
    best_only: bool


@dataclass(frozen=True)
class Report:
    results: list[Row]
    split: Split
    startup: Startup
    host: HostWork
    ratios: list[Ratio]
    missing: str | None
    """Why some ratios are left out."""


def benchmark(settings: Settings) -> Report:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path = _untrained(settings.model, folder) if settings.untrained else resolve(settings.model, ".pt")
        model = None if path.suffix.lower() in GRAPHS else read_checkpoint(path, settings.attention).model
        from_the_paper = isinstance(model, Pnen | MemNet | Rdn)  # nobody would run any other on small patches
        field = peers(from_the_paper, settings.compile_too)
        patches = (
            patch_geometry(model.enlargement) if model and from_the_paper and settings.attention == "window" else None
        )
        size = (patches[0], patches[0]) if patches else (settings.height, settings.width)
        if min(settings.width, settings.height) < min(size):
            raise PnenError(f"the peers work on {size[0]}×{size[1]} patches, so the size must be at least that")
        gpu = any(peer.device == "cuda" and peer.backend for peer in field)
        plan = PlanOptions(builder="auto" if gpu else "none")
        export = _exported(Request(str(path), folder, fp16=gpu, attention=settings.attention, plan=plan))
        spec, channels = export.manifest.model, export.manifest.model.channels
        if (scores := spec.global_scores * (size[0] * size[1]) ** 2) > MOST_SCORES:
            raise PnenError(f"the plain export would hold {4 * scores / 1e9:.0f} GB of scores: choose a smaller --size")

        setup = Setup(
            path, export.path, patches, settings.threads, (1, spec.input_channels, settings.height, settings.width)
        )
        task = Task(spec.task, export.manifest.about.get("task_options", {}))
        ours, (image, target) = our_variants(export.manifest), _picture(task, channels, *setup.shape[2:])
        entries = [peer.entries(setup.threads) if patches and peer.takes_patches else [peer] for peer in field]
        graphs = {(entry.batch, entry.precision == "fp16") for entry in chain(*entries) if entry.kind == "plain"}
        for batch, half in graphs:
            export_plain(model, (batch, channels, *size), half, setup.plain(batch, half))
        reference = predictor(model, settings.attention) if model else partial(_by_portable_graph, export)
        expected = reference(image)
        entries += [[peer] for peer in _working_ncnn(ncnn_peers(export.manifest), setup, image, expected)]
        theirs, failed = _tuned(entries, setup, image, settings.best_only)
        contenders = [*ours[: 1 if settings.best_only else None], *theirs, *classical(export.manifest)]
        rows = race(contenders, setup, image, settings.rounds, expected, target)
        on_cpu = next(c.variant for c in ours if c.variant and c.variant.backend == "cpu")
        split = measure_split(model, on_cpu, setup, image[PROFILED][: spec.max_side, : spec.max_side], settings.rounds)
        failed += [peer.name for peer in theirs if peer.name not in {row.name for row in rows}]
        missing = f"{failed[0]} failed" if failed else missing_peer()
        rows = fastest_by_each_method(rows) if settings.best_only else rows
        startup = measure_startup(setup, image, settings.rounds)
        return Report(
            rows, split, startup, measure_host_work(spec, settings.rounds), ratios(rows, not missing), missing
        )


def _exported(request: Request) -> Result:
    """An export is taken as it is, and checked again on this machine."""
    try:
        open_export(request.source)
    except NoExport:
        return export_checkpoint(request)
    return retarget(replace(request, fp16=False))


def _working_ncnn(
    field: list[Contender], setup: Setup, image: NDArray[np.float32], expected: NDArray[np.float32]
) -> list[Contender]:
    """ncnn does not take every network, and its converter may go wrong in silence. Neither voids the ratio."""
    if not field:
        return []
    try:
        export_for_ncnn(setup)
        with Runner(field[0], setup) as runner:
            result = runner.run(image)[1]
        if not psnr(result, expected) >= CONVERTED_DB:
            raise PnenError("its result is another picture")
    except PnenError as error:
        log.info("not timing ncnn: %s", error)
        return []
    return field


def _by_portable_graph(export: Result, image: NDArray[np.float32]) -> NDArray[np.float32]:
    """Where there is no PyTorch model: the gate has shown this graph to be the original."""
    manifest = export.manifest
    with closing(open_variant(Variant("cpu", "fp32", manifest.portable, 1), manifest, export.path.parent)) as backend:
        return run_tiled(backend.run, manifest.model, image, sys.maxsize)


def _picture(
    task: Task, channels: int, height: int, width: int
) -> tuple[NDArray[np.float32], NDArray[np.float32] | None]:
    """An input of that size, and the right answer unless a filter gives it or nothing does."""
    if not task.restores:
        return sized(photo(Task("pairs"), channels), height, width), None
    clean = sized(photo(Task("pairs"), channels), height * task.scale, width * task.scale)
    return task.add_noise(task.pair(clean)[0], np.random.default_rng(0)), clean


def _untrained(preset: str, folder: Path) -> Path:
    torch.manual_seed(0)
    save_checkpoint(build_model("pnen", preset), path := folder / f"{preset}.pt", "l0")
    return path


def _tuned(
    field: list[list[Contender]], setup: Setup, image: NDArray[np.float32], best_only: bool
) -> tuple[list[Contender], list[str]]:
    """Each peer with its best settings, or just those close to the fastest; and the names of those that never ran."""
    best, failed = {}, []
    for entries in tqdm(field, "heats", disable=None, leave=False):
        times = {}
        for entry in entries:
            try:
                times[entry] = heat(entry, setup, image)
            except PnenError as error:
                log.warning("%s", error)
        if times:
            best[min(times, key=times.__getitem__)] = min(times.values())
        else:
            failed.append(entries[0].name)
    ranked = sorted(best, key=best.__getitem__)
    methods = ([peer for peer in ranked if peer.takes_patches == plain] for plain in (False, True))
    return [p for method in methods for p in method if not best_only or best[p] <= CLOSE * best[method[0]]], failed
