"""A student's run, from the teacher's file to the final comparison."""

import math
import statistics
import time
from dataclasses import dataclass, replace

import torch

from pnen_runtime.errors import PnenError
from pnen_runtime.pixels.conversion import to_float
from pnen_runtime.pixels.metrics import psnr
from pnen_runtime.pixels.resize import bicubic

from ..data.pairs import held_out
from ..loop.request import Request, Taught
from ..loop.start import find_earlier
from .pictures import load_pictures
from .sizing import Stopwatch, quietly_loaded, student_for
from .teacher import Teacher

TEACHERS_SHARE, VALIDATIONS_SHARE = 0.2, 0.04
"""Of a run's minutes, the most for the teacher's results."""
VALIDATION_PARTS = 16


@dataclass(frozen=True)
class Comparison:
    speed_up: float
    side: int
    """Of the picture on which both were timed."""
    psnr: float
    """Of the student from the teacher, on pictures that were held out."""
    idle_psnr: float
    """The same for doing nothing, which for an enlarger is bicubic."""


class Course:
    """`request` is the given one with the teacher's pairs, and with `faster`, with a student of that speed."""

    def __init__(self, request: Request, source: str, faster: float | None) -> None:
        earlier = find_earlier(request)
        resumed = earlier.history if earlier and earlier.resume else {}
        teacher = Teacher(source)
        if resumed and resumed.get("teacher_sha256") != teacher.digest:
            raise PnenError(f"{request.output} was not started as a student of {source}")
        training, validation = held_out(load_pictures(request.data, teacher.channels))
        self.stopwatch, began = Stopwatch(teacher), time.monotonic()
        if faster and not resumed:
            torch.manual_seed(request.seed or 0)
            request = replace(request, module=student_for(self.stopwatch, faster))
        elif not earlier:
            request = replace(request, model_options={"channels": teacher.channels, **request.model_options})
        ending = (time.monotonic() - began) / 2  # the last export and timing are about one of those trials

        seconds = math.inf if resumed else 60 * request.recipe_options.get("minutes", math.inf)
        most = resumed.get("teacher_parts", (math.inf, VALIDATION_PARTS))
        training = teacher.pairs(training, most[0], TEACHERS_SHARE * seconds)
        self.validation = teacher.pairs(validation, most[1], VALIDATIONS_SHARE * seconds)
        notes = {"teacher": teacher.name, "teacher_sha256": teacher.digest}
        taught = Taught(training, self.validation, notes | {"teacher_parts": (len(training), len(self.validation))})
        self.request = replace(request, taught=taught, began=request.began - ending)

    def compare(self) -> Comparison:
        """Both on the runtime, as they will be used. The student's export stays in the cache."""
        student = quietly_loaded(str(self.request.output))
        pairs = [(to_float(pair.input), to_float(pair.target)) for pair in self.validation]
        return Comparison(
            self.stopwatch.speed_up(student, self.stopwatch.teacher.channels),
            self.stopwatch.side,
            statistics.fmean(psnr(student(source).clip(0, 1), target) for source, target in pairs),
            statistics.fmean(psnr(bicubic(source, *target.shape[:2]).clip(0, 1), target) for source, target in pairs),
        )
