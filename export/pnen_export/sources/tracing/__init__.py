"""From a PyTorch module to its list of layers.

`recorder` notes what the module does on images of several sizes, `fitting` makes layers for any size of that,
`simplifying` tidies them, and `probing` leads the way and checks the outcome against the module.
"""

from .copies import PrivateCopy, plain_pytorch
from .probing import Hints, trace, verify
from .steps import Hopeless

__all__ = ["Hints", "Hopeless", "PrivateCopy", "plain_pytorch", "trace", "verify"]
