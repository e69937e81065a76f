"""A network as a flat list of simple layers, with BatchNorm merged into the convolutions.

Calibration simulates this list and export writes it, so a layer has one name in both, and in every message.

To add an operator, give it an entry in `operators.py`, and name the PyTorch calls that become it in
`pnen_export.sources.tracing.lowering`. Unless one ONNX node does it, it also needs a case in
`pnen_export.graphs.operators`.
"""

from .graph import Layer, LayerGraph

__all__ = ["Layer", "LayerGraph"]
