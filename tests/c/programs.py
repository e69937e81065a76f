"""Running the C test programs, and models through them."""

import os
import subprocess
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np

ROOT = Path(__file__).parents[2]
NEWEST = Path(find_spec("onnxruntime").origin).parent / "capi"
OK, ARGUMENT, MODEL, UNAVAILABLE, BACKEND, MEMORY = range(6)
LAYOUTS = {"grey": 1, "rgb": 2, "bgr": 3, "rgba": 4, "bgra": 5, "grey-alpha": 6}
SAMPLES = {"uint8": 1, "uint16": 2, "float32": 3}
UNTOUCHED = 0xAB


def run(*command, stdin=b"", env=None, status=0):
    """The finished process, once its status is the expected one."""
    done = subprocess.run(list(map(str, command)), input=stdin, env=env, capture_output=True, timeout=600)
    assert done.returncode == status, (done.stdout[-2000:] + done.stderr).decode(errors="replace")
    return done


def cmake(source, build, *options):
    run("cmake", "-S", source, "-B", build, *options)
    run("cmake", "--build", build, "--parallel", min(os.cpu_count(), 8))


def vulkan_showing(devices, folder):
    """The folder of a double of Vulkan's loader, which lists devices of these kinds, names and buffer limits."""
    listed = ", ".join(f'{{.kind = {kind}, .name = "{name}", .limit = {limit}u}}' for kind, name, limit in devices)
    code = f"""
        typedef struct {{ unsigned ids[4], kind; char name[276]; unsigned others[7], limit; }} Device;
        static Device all[] = {{{listed}}};
        int vkCreateInstance(void) {{ return 0; }}
        void vkDestroyInstance(void) {{}}
        void vkGetPhysicalDeviceProperties(Device *own, Device *copy) {{ *copy = *own; }}
        int vkEnumeratePhysicalDevices(void *instance, unsigned *count, Device **handles) {{
            for (*count = 0; *count < {len(devices)}; ++*count) handles[*count] = all + *count;
            return 0;
        }}"""
    run("cc", "-shared", "-fPIC", "-x", "c", "-", "-o", folder / "libvulkan.so.1", stdin=code.encode())
    return folder


class Programs:
    """A build of the test programs, on one onnxruntime."""

    def __init__(self, folder, onnxruntime=NEWEST):
        self.folder, self.env = folder, {"PNEN_ONNXRUNTIME": str(onnxruntime)}

    def __call__(self, program, *arguments, stdin=b""):
        """What a program wrote to stdout. Nothing may reach stderr: libpnen never prints."""
        done = run(self.folder / program, *arguments, stdin=stdin, env=self.env)
        assert done.stderr == b""
        return done.stdout

    def drive(self, model, image=None, layout=None, padding=0, bottom_up=False, program="drive", **options):
        """The report of drive.c, with the `image` that came out. Rows are `padding` samples longer than they need."""
        stdin, report = b"", self.folder / f"report-{os.getpid()}"
        if image is not None:
            height, width, channels = np.atleast_3d(image).shape
            rows = np.pad(image.reshape(height, -1), ((0, 0), (0, padding)))
            stdin, stride = rows[:: -1 if bottom_up else 1].tobytes(), rows[0].nbytes
            options |= {"width": width, "height": height, "stride": -stride if bottom_up else stride}
            options["layout"] = LAYOUTS[layout or {1: "grey", 2: "grey-alpha", 3: "rgb", 4: "rgba"}[channels]]
            options["sample"] = SAMPLES[image.dtype.name]
        settings = (f"{name}={int(value) if isinstance(value, bool) else value}" for name, value in options.items())
        stdout = self(program, model, report, *settings, stdin=stdin)
        fields = (line.split("=", 1) for line in report.read_text(errors="replace").splitlines())
        result = SimpleNamespace(**{name: int(value) if value.isdecimal() else value or None for name, value in fields})
        if image is not None and result.status == OK:
            height, width = height * result.scale, width * result.scale
            rows = np.frombuffer(stdout, image.dtype).reshape(height, -1)[:: -1 if bottom_up else 1]
            assert set(rows[:, width * channels :].tobytes()) <= {UNTOUCHED}
            result.image = rows[:, : width * channels].reshape(height, width, *image.shape[2:])
        return result
