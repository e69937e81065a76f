"""Tiny models whose every part matters to the output, and ways to run their exports."""

import shutil
from dataclasses import replace

import numpy as np

from pnen_runtime.backends import open_variant
from pnen_runtime.exports.manifest import read_manifest
from pnen_runtime.exports.shipped import PHOTO
from pnen_runtime.images import read_image
from pnen_runtime.pixels.conversion import to_float, with_channels


def lively(arch="pnen", preset="small", seed=0, **options):
    """A fresh model is nearly the identity, which would pass any comparison. This one is far from it."""
    import torch  # the runtime's tests also run without it

    from pnen_training import build_model

    torch.manual_seed(seed)
    model = build_model(arch, preset, **{"width": 16, "blocks": 1, **options})
    with torch.no_grad():
        for name, weight in model.named_parameters():
            if weight.dim() == 4 and ("non_local" in name or any(weight is layer.weight for layer in model.outer[1:])):
                weight *= 4
            elif name.endswith(("bias", "levels")):
                weight.normal_(0, 0.05)
        for module in model.modules():
            if isinstance(module, torch.nn.BatchNorm2d):
                module.running_mean.normal_(0, 0.1)
                module.running_var.uniform_(0.5, 2)
    return model.eval()


def remembering(channels=3):
    """A U with memory, on whose result the last frame has a strong effect."""
    import torch

    from pnen_training.models.memory import with_memory

    model = with_memory(lively("unet-pnb", channels=channels, block="none"))
    for layer in model.memory_layers:
        torch.nn.init.normal_(layer.weight, 0, 0.03)
    return model.eval()


def pan(count, height, width, channels=3):
    """Noisy frames of a photo that moves."""
    scene = np.tile(to_float(with_channels(read_image(PHOTO).pixels, channels)), (1, 3, 1))[100:, 200:]
    return [scene[t:, 3 * t :][:height, :width] + noise(height, width, channels, seed=t) / 9 for t in range(count)]


def described(manifest, folder, **fields):
    """A copy of an export, with other fields in the description of its model."""
    original, path = read_manifest(manifest), shutil.copytree(manifest.parent, folder / "copy") / manifest.name
    path.write_text(replace(original, model=replace(original.model, **fields)).to_json())
    return path


def noise(*shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def planes(image):
    return np.ascontiguousarray(image.transpose(2, 0, 1)[None])


def open_graph(manifest_path, name):
    """One graph of an export on the CPU provider."""
    manifest = read_manifest(manifest_path)
    variant = next(v for v in manifest.variants if (v.backend, v.graph.name) == ("cpu", name))
    return open_variant(variant, manifest, manifest_path.parent, threads=1)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def with_opaque_alpha(colours):
    return np.pad(colours, ((0, 0), (0, 0), (0, 1)), constant_values=255)
