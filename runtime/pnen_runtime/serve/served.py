"""The models that a request may name: those given at the start, and chains of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from starlette.exceptions import HTTPException

from ..batch.models import Models
from ..engine import Choices, split_chain
from ..errors import PnenError
from .limits import MOST_IN_A_CHAIN

_KEPT_CHAINS = 8


class Served:
    def __init__(self, sources: Sequence[str], choices: Choices) -> None:
        """Loads and tries each, so that one that cannot run stops the start."""
        self.named: dict[str, Models] = {}
        self._chains: dict[str, Models] = {}
        self._flags: dict[str, str] = {}
        for source in dict.fromkeys(sources):
            models = Models(names := split_chain(source), choices)
            if models.name in self.named:
                raise PnenError(f"two models are called {models.name}; export one of them under another name")
            models.engine()(np.zeros((16, 16, 3), np.uint8))
            self.named[models.name], self._flags[models.name] = models, ",".join(Path(name).name for name in names)

    def find(self, name: str) -> Models:
        """A chain loads when it first runs, and only the latest few stay loaded."""
        if name in self.named:
            return self.named[name]
        links = name.split(",")
        if not all(link in self.named for link in links):
            raise HTTPException(404, f"no such model is served; there are {', '.join(self.named)}")
        if len(links) > MOST_IN_A_CHAIN:
            raise HTTPException(400, f"a chain has at most {MOST_IN_A_CHAIN} models")
        sources = [source for link in links for source in self.named[link].sources]
        chain = self._chains.pop(name, None) or Models(sources, self.named[links[0]].choices)
        self._chains = dict([*self._chains.items(), (name, chain)][-_KEPT_CHAINS:])
        return chain

    @property
    def loaded(self) -> dict[str, Models]:
        return self.named | self._chains

    def described(self, name: str) -> dict[str, Any]:
        """`engine` is for `pnen-infer --engine`, without the server's folders."""
        models = self.named[name]
        return {
            "name": name,
            "engine": self._flags[name],
            "scale": models.scale,
            "strengths": models.engine().strengths,
            "has_strength": any(spec.strength for spec in models.specs),
        }
