"""Finding the runs of convolutions that libpnen computes a few lines at a time, while they are in the cache."""

from dataclasses import dataclass

from pnen_calibration.layers import Layer, LayerGraph
from pnen_runtime.exports.spec import INPUT

from . import fusion
from .fusion import FusedConv, KernelNode, Restore, needed_for, readers_of
from .pixelwise import Program, programs
from .recall import with_recall

MOST_LINKS, WINDOW_REACH, UNSHUFFLED = 4, 2, 16
"""As in runtime/c/kernels: scheduling/chain.h and arithmetic/kernels.h."""
WIDEST = 96
"""With more channels, the filters of several layers do not fit in the cache together."""


@dataclass(frozen=True)
class Unshuffle:
    """The network's input, stretched and unshuffled by 2, on which an entry of 6×6 at stride 2 is 3×3."""

    stretch: float = 1.0
    shift: float = 0.0
    repeats: bool = False
    """The entry's border is the nearest pixel, rather than zeros."""


@dataclass(frozen=True)
class Chain:
    links: tuple[FusedConv, ...]
    unshuffle: Unshuffle | None = None
    restore: Restore | None = None

    @property
    def source(self) -> str:
        return INPUT if self.unshuffle else self.links[0].conv.inputs[0]

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.source, *(self.restore.inputs[:1] if self.restore else ()), *self.links[0].inputs[1:]

    def skip(self, index: int) -> int | None:
        """As in runtime/c/kernels/scheduling/chain.h; None if the residual is out of reach.

        The first link's is an input.
        """
        if not index or (residual := self.links[index].residual) is None:
            return 0
        reachable = self.links[max(0, index + 1 - WINDOW_REACH) : index + 1]
        if index >= WINDOW_REACH and not self.unshuffle:  # the chain's own input is whole in memory
            reachable += self.links[:1]
        for link in reachable:
            if _keeps_size(link) and link.parts == (residual,):
                return index + 1 - next(at for at, other in enumerate(self.links) if other is link)
        return None


def lags(graph: LayerGraph) -> dict[str, int]:
    """How many lines behind its chain's start each convolution is, as in runtime/c/kernels/scheduling/turns.c."""
    chains = (step for step in chained(with_recall(graph)).values() if isinstance(step, Chain))
    return {link.conv.name: lag for chain in chains for lag, link in enumerate(chain.links, bool(chain.unshuffle))}


def chained(graph: LayerGraph) -> dict[str, KernelNode | Chain | Program]:
    """The graph's steps, with each chain and each program under the name of its result."""
    steps = fusion.steps(graph)
    readers = readers_of(steps)
    found: dict[str, KernelNode | Chain | Program] = {**steps, **programs(graph, steps)}
    taken: set[str] = set()
    for name, step in steps.items():
        if isinstance(step, FusedConv) and _is_dense(step) and name not in taken:
            names, chain = _longest(graph, steps, readers, name)
            taken.update(names)
            if len(names) > 1 or chain.unshuffle:
                found[names[-1]] = chain
    return needed_for(graph.output, found)


def _longest(
    graph: LayerGraph, steps: dict[str, KernelNode], readers: dict[str, list[str]], first: str
) -> tuple[list[str], Chain]:
    """The longest chain from `first` on whose inner results nothing else reads, and the names of its steps."""
    link = steps[first]
    assert isinstance(link, FusedConv)
    names, chain = best = [first], Chain((link,), _unshuffle(graph, link))
    while len(names) < MOST_LINKS and _leads_on(link) and readers[names[-1]]:
        name = readers[names[-1]][0]
        link = steps[name]
        if not (isinstance(link, FusedConv) and _keeps_size(link) and link.conv.inputs[0] == names[-1]):
            break
        names, chain = [*names, name], Chain((*chain.links, link), chain.unshuffle)
        if chain.skip(len(names) - 1) is None:
            break
        if all(set(readers[inner]) <= set(names) for inner in names[:-1]):
            best = names, chain
    names, chain = best
    if len(after := readers[names[-1]]) == 1 and chain.links[-1].writes_planes and _keeps_size(chain.links[-1]):
        restore = steps[after[0]]
        if isinstance(restore, Restore) and restore.inputs[1] == names[-1]:
            return [*names, after[0]], Chain(chain.links, chain.unshuffle, restore)
    return best


def _is_dense(link: FusedConv) -> bool:
    """On one whole tensor, as a chain's layers are."""
    return not (link.depthwise or link.large) and len(link.parts) == 1


def _leads_on(link: FusedConv) -> bool:
    narrow = link.conv.channels <= WIDEST * link.spread**2
    return narrow and link.conv.options["dilation"] == 1 and not link.writes_planes and link.spread <= 2


def _geometry(conv: Layer) -> tuple[int, ...]:
    options = conv.options
    return options["weight"].shape[-1], options["stride"], options["dilation"], *options["pads"]


def _keeps_size(link: FusedConv) -> bool:
    """A layer on fewer channels may be given planes."""
    plain = _is_dense(link) and link.conv.options["weight"].shape[1] >= 8 and link.spread == 1
    return plain and _geometry(link.conv) == (3, 1, 1, 1, 1, 1, 1)


def _unshuffle(graph: LayerGraph, link: FusedConv) -> Unshuffle | None:
    conv, source = link.conv, graph.layers[link.conv.inputs[0]]
    repeats = (source.op, source.options.get("size")) == ("edge_pad", 2)
    pads = (0 if repeats else 2,) * 4
    if link.spread > 1 or _geometry(conv) != (6, 2, 1, *pads) or not graph.pads_simply or graph.multiple % 2:
        return None
    stretch, shift, source = 1.0, 0.0, graph.layers[source.inputs[0]] if repeats else source
    while source.op == "affine" and all(len(source.options[key]) == 1 for key in ("scale", "shift")):
        stretch, shift = stretch * float(source.options["scale"]), shift + stretch * float(source.options["shift"])
        source = graph.layers[source.inputs[0]]
    return Unshuffle(stretch, shift, repeats) if source.name == INPUT else None
