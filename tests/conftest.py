import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings
from sharing import made_once

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:  # PyTorch's threads spin while they wait, on the other workers' cores
    os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public test images."""
    if not os.environ.get("PNEN_DATA"):
        pytest.skip("set PNEN_DATA to the folder of public test images")
    return Path(os.environ["PNEN_DATA"]).resolve()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["PNEN_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session", autouse=True)
def no_plans_unasked():
    """`--builder auto` leaves out RTX: its plans take seconds, cannot run here, and make each load a fallback."""
    from pnen_export import plans

    plans.AUTO = ("tensorrt",)


@pytest.fixture(scope="session", autouse=True)
def hidden_packages():
    """From libpnen. OpenVINO's would double each export's gate, and run in Python what C cannot."""
    from pnen_runtime import hosting

    hidden, find = {"openvino"}, hosting._package_folder
    hosting._package_folder = lambda name: "" if name in hidden else find(name)
    return hidden


@pytest.fixture(autouse=True)
def denormals_restored():
    """Training and the benchmark's peers flush them for the whole thread, which Hypothesis refuses."""
    yield
    if torch := sys.modules.get("torch"):
        torch.set_flush_denormal(False)


@pytest.fixture(scope="session")
def exported(tmp_path_factory):
    """The folder of `tiny.pt` and its export with every precision. Not to be changed: `export_copy` is for that."""
    from tiny import lively

    from pnen_export.cli.export import main
    from pnen_training import save_checkpoint

    def make(folder):
        save_checkpoint(lively(), folder / "tiny.pt", "l0")
        assert main(["--ckpt", str(folder / "tiny.pt"), "--fp16", "--int8"]) == 0

    return made_once(tmp_path_factory, "exported", make)


@pytest.fixture
def export_copy(exported, tmp_path, monkeypatch):
    """A copy of that folder as the working directory."""
    monkeypatch.chdir(shutil.copytree(exported, tmp_path / "export"))
    return Path.cwd()


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    """A folder of six 64×80 photos."""
    from pnen_runtime.exports.shipped import PHOTO
    from pnen_runtime.images import read_image, write_image

    folder, photo = tmp_path_factory.mktemp("photos"), read_image(PHOTO).pixels
    for index in range(6):
        write_image(folder / f"{index}.png", photo[50 * index :, 90 * index :][:64, :80])
    return folder


@pytest.fixture(scope="session")
def framed(exported, tmp_path_factory):
    """The manifest of that export again, with an FP16 graph for frames of 45×30. Not to be changed."""
    from pnen_export.cli.export import main

    def make(folder):
        assert main(["--from", str(exported / "tiny.json"), "--fp16", "--frames", "45x30", "-o", str(folder)]) == 0

    return made_once(tmp_path_factory, "framed", make) / "tiny.json"


@pytest.fixture(scope="session")
def video(tmp_path_factory):
    """The manifest of `tiny.remembering`, with an FP16 graph for frames of 45×30. Not to be changed."""
    from tiny import remembering

    from pnen_export import export
    from pnen_training import save_checkpoint

    def make(folder):
        save_checkpoint(remembering(), folder / "video.pt", "denoise-video")
        export(folder / "video.pt", fp16=True, builder="none", frames=(45, 30))

    return made_once(tmp_path_factory, "remembering", make) / "video.json"
