"""The matrices of Winograd's F(4×4, 3×3) on flattened tiles, at the points of `winograd.h`."""

import torch
from torch import Tensor

P, Q = 0.625, 1.5
_POINTS = [(P, Q), (-P, Q), (Q, P), (-Q, P)]  # each with the size of the other pair


def _on_both_axes(rows: list[list[float]]) -> Tensor:
    return torch.kron(torch.tensor(rows), torch.tensor(rows))


_OUTER = [(P * Q) ** 2, 0, -(P**2) - Q**2, 0, 1]
INPUT = _on_both_axes([[*_OUTER, 0], *([0, -p * q**2, -(q**2), p, 1, 0] for p, q in _POINTS), [0, *_OUTER]])
"""Bᵀ·d·B, 36×36"""
_INNER = [[p**k / (2 * p**2 * (p**2 - q**2)) for k in range(3)] for p, q in _POINTS]
FILTER = _on_both_axes([[(P * Q) ** -2, 0, 0], *_INNER, [0, 0, 1]])
"""G·g·Gᵀ, 36×9"""
OUTPUT = _on_both_axes([[k == 0, *(p**k for p, _ in _POINTS), k == 3] for k in range(4)])
"""Aᵀ·m·A, 16×36"""
