"""A plan, on the TensorRT or TensorRT-RTX that built it."""

from pathlib import Path
from typing import Any

from ..errors import PnenError
from ..exports.manifest import Manifest, Plan, Variant
from .base import Unavailable, WrongMachine
from .frame_runner import FrameRunner
from .gpu import TURING, Gpu, check_cuda, find_gpu, numbers
from .plan_runner import PlanRunner
from .trt_library import PRODUCTS, library, load_cuda_runtime

AMPERE, BLACKWELL = (8, 0), (12, 0)


def probe_builder(builder: str) -> str:
    """What runs that builder's plans here."""
    found, gpu = library(builder), find_gpu()
    if numbers(gpu.compute_capability) < TURING:
        raise PnenError(f"{found} needs a Turing GPU (compute capability 7.5) or later, and this is {gpu}")
    check_cuda(found.product.title, found.cuda_major, gpu)
    load_cuda_runtime(found.cuda_major)
    return f"{found} on {gpu.name}"


def probe() -> str:
    try:
        return probe_builder("tensorrt")
    except Unavailable as absent:
        try:
            find_gpu()  # first, which spares most machines an import
            return probe_builder("rtx")
        except Unavailable:
            raise absent from None


def _rebuild(plan: Plan) -> str:
    return f"rebuild it with pnen-export --from {Path(plan.file.name).stem.removesuffix('.frames')}.json"


def _runs_on(plan: Plan, capability: str) -> bool:
    if capability in plan.compute_capability.split():
        return True
    return plan.hardware_compatible and numbers(capability) >= (BLACKWELL if plan.builder == "rtx" else AMPERE)


def check_plan(plan: Plan, version: str, gpu: Gpu) -> None:
    """Refuse a plan that was built for another version or GPU, before TensorRT has to."""
    built, here = numbers(plan.tensorrt), numbers(version)
    if here < built if plan.version_compatible else here != built:
        raise WrongMachine(
            f"{plan.file.name} was built with {PRODUCTS[plan.builder].title} {plan.tensorrt}, and this is {version}; "
            f"{_rebuild(plan)}"
        )
    if not _runs_on(plan, gpu.compute_capability):
        raise WrongMachine(
            f"{plan.file.name} was built for {plan.gpu} (compute capability {plan.compute_capability}), and this is "
            f"{gpu}; {_rebuild(plan)}"
        )


def open_backend(variant: Variant, manifest: Manifest, folder: Path, threads: int | None) -> Any:
    """A `Backend`, or for the plan for frames a `FrameBackend`."""
    plan = manifest.plan
    if plan is None or plan.precision != variant.precision:
        raise Unavailable(f"the export has no {variant.precision} plan")
    path = plan.file.verified(folder)
    subject = f"{path.name}, a TensorRT-RTX plan," if plan.builder == "rtx" else path.name
    if plan.builder == "rtx":
        try:
            find_gpu()
        except Unavailable as error:  # it is built without a GPU, so it does not show that anyone expected one here
            raise Unavailable(f"{subject} cannot run: {error}") from error
    try:
        probe_builder(plan.builder)
    except PnenError as error:  # whoever built a plan expects it to run
        raise WrongMachine(f"{subject} cannot run: {error}") from error
    check_plan(plan, library(plan.builder).version, find_gpu())
    if manifest.frames and plan == manifest.frames.plan:
        return FrameRunner(library(plan.builder), path, manifest.frames, manifest.model)
    return PlanRunner(library(plan.builder), path, plan, manifest.model.scale)
