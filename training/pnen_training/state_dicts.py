"""Finding a network's weights in what a trainer saved: beside its optimiser, under prefixes, with an EMA twin."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

StateDict = dict[str, Tensor]

DEEPEST = 6
"""Of dictionaries within dictionaries, and of prefixes."""
_EMA = re.compile(r"(?<![a-z])(ema|swa)(?![a-z])|EMA|Ema(?![a-z])|averaged|^net_?[eE]$")
_APPARATUS = re.compile(
    r"disc|critic|^(net_?)?d$|loss|criteri|vgg|lpips|percep|metric|psnr|ssim|optim|sched|teacher", re.I
)
"""Parts of a trainer that are no part of its network."""
_COUNTERS = ("total_ops", "total_params")
"""thop leaves these in every layer that it has measured."""


def state_dicts(content: Mapping[Any, Any]) -> list[StateDict]:
    """Each that may be the whole network, the likeliest first: averaged weights, the rest, a trainer's parts."""

    def rank(found: tuple[tuple[str, ...], StateDict]) -> tuple[bool, bool]:
        return any(map(_APPARATUS.search, found[0])), not any(map(_EMA.search, found[0]))

    return [weights for _, weights in sorted(_nested(content, ()), key=rank)]


def _nested(content: Mapping[Any, Any], path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], StateDict]]:
    named = {key: value for key, value in content.items() if isinstance(key, str)}
    tensors = {k: v for k, v in named.items() if isinstance(v, Tensor) and k.rpartition(".")[2] not in _COUNTERS}
    if tensors:  # torch.compile also wraps inner layers
        yield from _unprefixed({key.replace("_orig_mod.", ""): value for key, value in tensors.items()}, path)
    for key, value in named.items():
        if isinstance(value, Mapping) and len(path) < DEEPEST:
            yield from _nested(value, (*path, key))


def _unprefixed(weights: StateDict, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], StateDict]]:
    """A part counts only if all beside it is a twin, a counter or the trainer's. Else it is a piece of the network."""
    yield path, weights
    parts: dict[str, StateDict] = {}
    for key, value in weights.items():
        prefix, _, rest = key.partition(".")
        parts.setdefault(prefix, {})[rest] = value
    own = {
        prefix: part
        for prefix, part in parts.items()
        if not _APPARATUS.search(prefix) and any(value.numel() > 1 for value in part.values())
    }
    plain = [prefix for prefix in own if not _EMA.search(prefix)]
    if len(plain) <= 1 and len(path) < 2 * DEEPEST:
        for prefix, part in own.items():
            if "" not in part:
                yield from _unprefixed(part, (*path, prefix))
