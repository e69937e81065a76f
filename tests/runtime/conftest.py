"""The runtime needs no torch, and its tests run without it too, but for those that build or simulate a model."""

from importlib.util import find_spec
from pathlib import Path

import pytest

if not find_spec("torch"):
    collect_ignore = ["tensorrt/test_tensorrt_failure_paths.py", "exports/test_shipped.py", "engine/test_fallbacks.py"]
    collect_ignore += ["tensorrt/test_frame_runner.py", "engine/test_frames.py"]

    @pytest.fixture(scope="session")
    def exported(tmp_path_factory):
        """A stored export, under the name of the one that torch would make."""
        folder = tmp_path_factory.mktemp("exported")
        for path in (Path(__file__).parents[1] / "formats" / "v2").glob("pnen.*"):
            content = path.read_bytes().replace(b'"pnen.', b'"tiny.') if path.suffix == ".json" else path.read_bytes()
            (folder / path.name.replace("pnen", "tiny")).write_bytes(content)
        return folder
