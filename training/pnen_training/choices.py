"""The names that commands offer, kept apart so that `--help` need not import torch."""

ARCHITECTURES = ("pnen", "memnet", "memnet-pnb", "rdn", "rdn-pnb", "unet-pnb")
PRESETS = ("small", "paper", "released")
BLOCKS = ("none", "nlb", "apnb", "pnb")
PYRAMIDS = ("patch", "strided", "recursive")
SCOPES = ("window", "global")
RECIPES = ("fast", "paper")

STRENGTHS = (0.25, 4.0)
"""The least and the most."""
