"""Plans on TensorRT's own Python API, as a back end that is handed to libpnen, which has checked each by then.

Unlike onnxruntime's provider, which C uses, it has TensorRT 11, version-compatible plans, memory that follows the tile,
and two frames in flight.
"""

import ctypes
import os

from .. import libpnen
from .frame_runner import FrameRunner
from .gpu import find_gpu
from .libraries import library, load_cuda_runtime
from .plan_runner import PlanFile, PlanRunner


def version_of(builder: str) -> str:
    """Of the library that runs that builder's plans, once it is ready to."""
    found, gpu = library(builder), find_gpu()
    if found.cuda_major:
        libpnen.check(libpnen.check_cuda(found.product.title.encode(), found.cuda_major, gpu.for_libpnen()))
    load_cuda_runtime(found.cuda_major)
    return found.version


def open_plan(job: libpnen.HostJob) -> PlanRunner | FrameRunner:
    content, builder = ctypes.string_at(job.content, job.size), job.builder.decode()
    plan = PlanFile(os.fsdecode(job.file), content, job.sha256.decode(), builder, job.version_compatible)
    if not job.frame_width:
        return PlanRunner(library(builder), plan, job.max_side)
    shape = job.frame_height, job.frame_width, job.channels
    return FrameRunner(library(builder), plan, shape, job.scale, job.has_strength, job.has_memory)
