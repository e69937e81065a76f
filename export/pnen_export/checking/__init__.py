"""Holding an export to its source: the accuracy gate, the layer at fault, and the order of the variants."""
