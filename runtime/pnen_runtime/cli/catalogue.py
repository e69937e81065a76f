"""The shipped models, by the job that people want done."""

import re

from ..exports.shipped import shipped_names

_JOBS = {  # everyday ones first, each with a pattern for its models' names
    "remove noise": r"denoise",
    "remove noise and grain from video": r"denoise-video",
    "remove JPEG blocks and ringing": r"dejpeg",
    "enlarge": r"enlarge\d",
    "smooth, and keep the edges": r"l0|l0-tiny",
    "smooth in other styles": r"wmf|sd",
    "enlarge a clean picture that was shrunk bicubically": r"sr\d",
    "remove Gaussian noise of the level in its name": r"denoise\d+",
    "smooth with the paper's own network": r"l0-pnen|sd-pnen",
    "other": r".*",
}


def models_by_job() -> dict[str, list[str]]:
    found: dict[str, list[str]] = {job: [] for job in _JOBS}
    for name in shipped_names():
        found[next(job for job, pattern in _JOBS.items() if re.fullmatch(pattern, name))].append(name)
    return {job: names for job, names in found.items() if names}


def model_list() -> str:
    """An indented line for each job."""
    rows = {", ".join(names): job for job, names in models_by_job().items()}
    width = max(map(len, rows), default=0)
    return "\n".join(f"  {names:{width}}  {job}" for names, job in rows.items())
