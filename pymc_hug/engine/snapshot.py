"""A frozen chain between two draws, with all that it needs to go on."""

from typing import Any, NamedTuple

import numpy as np

from pymc_hug.adaptation.settings import Frozen
from pymc_hug.core.state import Position
from pymc_hug.core.target import Target
from pymc_hug.engine.atlas import Atlas
from pymc_hug.engine.chain import Chain
from pymc_hug.engine.run import ChainContext
from pymc_hug.engine.statistics import WarmupSummary

_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")

RandomState = dict[str, Any]  # as NumPy gives it


class Snapshot(NamedTuple):
    """All that a chain needs to go on. It has since made `behind` draws, which it must repeat."""

    frozen: Frozen
    summary: WarmupSummary
    position: Position
    random_state: RandomState
    divergences: int
    still: int
    behind: int = 0
    atlas: Atlas | None = None
    mode: int = 0

    @staticmethod
    def of(context: ChainContext) -> "Snapshot":
        chain = context.chain
        state = dict(context.rng.bit_generator.state)
        assert isinstance(chain.phase, Frozen)
        position = chain.position.copy()
        counts = chain.divergences, chain.still, 0
        return Snapshot(
            chain.phase, chain.summary, position, state, *counts, chain.atlas, chain.mode
        )

    def context(self, target: Target) -> ChainContext:
        chain = Chain(self.position.copy(), self.frozen)
        chain.summary = self.summary
        chain.divergences = self.divergences
        chain.still = self.still
        chain.atlas, chain.mode = self.atlas, self.mode
        if target.sweeper:
            target.sweeper.load(chain.position)
        return ChainContext(chain, target, generator(self.random_state))


def generator(state: RandomState) -> np.random.Generator:
    bits = getattr(np.random, _GENERATORS[_GENERATORS.index(state["bit_generator"])])(0)
    bits.state = state
    return np.random.Generator(bits)


def can_store(rng: np.random.Generator) -> bool:
    return rng.bit_generator.state["bit_generator"] in _GENERATORS
