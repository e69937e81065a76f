"""The second route, for what our layers cannot hold: the stock exporter's graph, or the user's own, as it is.

`sizes` finds what it takes, `stock` gets a module's graph, `graph` gives it our ends, `tensors` measures it,
`precision` chooses its FP16, and `route` leads the way.
"""

from .route import PlainRoute
from .sizes import plain_graph

__all__ = ["PlainRoute", "plain_graph"]
