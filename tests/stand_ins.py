"""Networks in NumPy in the place of libpnen's back ends. They show what the engine does, and nothing of a back end."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from pnen_runtime import hosting, load
from pnen_runtime.choices import BACKENDS
from pnen_runtime.errors import Unavailable
from pnen_runtime.exports.manifest import File, Manifest, Variant


class Machine:
    """One on which only the variants work that are named, as "cuda fp16". Each copies, unless it has a `behaviour`."""

    max_side = None

    def __init__(self, monkeypatch, *works):
        self.works, self.behaviour, self.shapes = works, {}, []
        monkeypatch.setattr(hosting, "STAND_INS", dict.fromkeys(BACKENDS, self.open))

    def open(self, job):
        if (name := f"{job.backend.decode()} {job.precision.decode()}") not in self.works:
            raise Unavailable("not here")

        def run(batch, result):
            self.shapes.append(batch.shape[2:])
            result[...] = self.behaviour.get(name, np.copy)(batch)

        return SimpleNamespace(run=run, close=lambda: None, max_side=self.max_side)


def engine_of(network, spec, folder, bytes_per_pixel=1, **options):
    """An engine whose model is that function, from 1×C×H×W floats."""

    def run(batch, result):
        result[...] = network(batch)

    variant, before = Variant("cpu", "fp32", File("none.onnx", ""), bytes_per_pixel), hosting.STAND_INS
    (path := Path(folder, "stand-in.json")).write_text(Manifest(spec, variant.graph, (variant,)).to_json())
    hosting.STAND_INS = {"cpu": lambda _: SimpleNamespace(run=run, close=lambda: None, max_side=None)}
    try:
        return load(path, **options)
    finally:
        hosting.STAND_INS = before
