"""What libpnen does with a TensorRT-RTX plan before the provider takes over, with doubles of NVIDIA's libraries."""

from dataclasses import replace
from pathlib import Path

import pytest
from c.programs import OK, Programs, run

from pnen_export.plans.compiler import RTX_CARDS
from pnen_runtime.exports.manifest import File, Plan, read_manifest

DRIVER = """
int cuInit(unsigned flags) { return 0; }
int cuDeviceGet(int *device, int ordinal) { return *device = 0; }
int cuDeviceGetName(char *name, int size, int device) { return !__builtin_strcpy(name, "Double"); }
int cuDeviceGetAttribute(int *value, int which, int device) { return *value = which == 75 ? MAJOR : 0, 0; }
int cuDriverGetVersion(int *version) { return *version = 13000, 0; }
"""
RUNTIME = """
int getInferLibMajorVersion(void) { return 1; }
int getInferLibMinorVersion(void) { return MINOR; }
int getInferLibPatchVersion(void) { return 1; }
int getInferLibBuildVersion(void) { return 116; }
"""


def build(name, source, definition):
    run("cc", "-shared", "-fPIC", definition, "-xc", "-", "-o", name, stdin=source.encode())


@pytest.fixture
def c(programs, export_copy):
    """The manifest lists an RTX plan, and the working directory comes first for libraries."""
    Path("tiny.plan").write_text("for the double")
    plan = Plan(File.of(Path("tiny.plan")), "fp16", 1024, "1.7.1.116", builder="rtx", **vars(RTX_CARDS))
    Path("tiny.json").write_text(replace(read_manifest(Path("tiny.json")), plan=plan).to_json())
    here = Programs(programs.folder)
    here.env = programs.env | {"LD_LIBRARY_PATH": str(export_copy)}
    return here


def test_without_a_gpu_it_is_a_fallback_only_if_it_was_named(c):
    refusal = "tiny.plan, a TensorRT-RTX plan, cannot run: no NVIDIA"
    assert refusal in c.drive("tiny.plan").fallback and refusal in c.drive("tiny.plan", strict=True).error
    unnamed = c.drive("tiny.json", strict=True)
    assert (unnamed.status, unnamed.fallback) == (OK, None) and refusal in unnamed.skipped


@pytest.mark.parametrize(
    ("major", "reason"),
    [(9, "has no code for Double"), *((major, "nv-tensorrt-rtx is not installed") for major in (8, 13))],
)
def test_with_a_gpu_it_needs_the_right_one_and_the_plug_in(c, major, reason):
    build("libcuda.so.1", DRIVER, f"-DMAJOR={major}")
    assert reason in c.drive("tiny.json").fallback


@pytest.mark.parametrize(
    ("minor", "linked", "reason"),
    [
        (7, False, "lacks its links"),
        (8, True, "built with TensorRT-RTX 1.7.1.116, and onnxruntime-ep-nv-tensorrt-rtx has 1.8.1.116"),
        (7, True, "nv-tensorrt-rtx does not load"),  # all is well up to the plug-in itself, which is absent
    ],
)
def test_the_plug_ins_own_tensorrt_rtx_is_checked_first(c, minor, linked, reason):
    build("libcuda.so.1", DRIVER, "-DMAJOR=8")
    build(runtime := f"libtensorrt_rtx.so.1.{minor}.1", RUNTIME, f"-DMINOR={minor}")
    if linked:
        Path("libtensorrt_rtx.so").symlink_to(runtime)
    c.env["PNEN_RTX_PLUGIN"] = str(Path("plugin.so").absolute())
    assert reason in c.drive("tiny.json").fallback
