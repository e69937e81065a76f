"""A denoiser of your own: add the pyramid non-local block, train it a little, export it, and run the export.

python examples/own_network.py PHOTOS
"""

import sys
import tempfile

import numpy as np
import torch
from torch import nn

import pnen_export
import pnen_runtime
import pnen_training

SIGMA = 25


class Denoiser(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.noise = nn.Sequential(
            nn.Conv2d(3, 16, 3, padding=1),
            nn.PReLU(16),
            nn.Conv2d(16, 3, 3, padding=1),
        )

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        return image - self.noise(image - 0.5)


torch.manual_seed(0)
network = pnen_training.add_block(Denoiser(), after="noise.1")  # a copy, whose output is at first the same
network = pnen_training.train(network, sys.argv[1], "denoise", sigma=SIGMA, steps=150, lr=1e-2)

image = np.linspace(0.2, 0.8, 101 * 150 * 3, dtype=np.float32).reshape(101, 150, 3)  # H×W×C, of any size
noisy = image + np.random.default_rng(0).normal(0, SIGMA / 255, image.shape).astype(np.float32)
with tempfile.TemporaryDirectory() as folder:
    manifest = pnen_export.export(network, f"{folder}/mine", fp16=True)  # checked against `network`
    with pnen_runtime.load(manifest) as engine:  # or: pnen-infer --engine mine.json photo.png
        result = engine(noisy)
print(f"noise: {np.std(noisy - image):.3f} to {np.std(result - image):.3f}")
