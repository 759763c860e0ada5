"""The mass of a whole posterior, by a bridge from its charts to new draws of its chains."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation.settings import Frozen
from pymc_hug.diagnostics import ess_rhat
from pymc_hug.engine.mixture import Mixture
from pymc_hug.engine.run import ChainContext
from pymc_hug.modes.bridge import Estimate, bridge
from pymc_hug.modes.charting import Collector, fitted_chart, log_ratios_at

_FOR_CHART = 240  # draws of all the chains. They take no other part, which would bias the estimate.
_FIRST = 400  # and so many for a first estimate
_PRECISE = 0.01  # a standard error, at which it stops
_PROPOSALS = 2  # for each draw, since they cost less


class Evidence(NamedTuple):
    estimate: Estimate
    rhat: float  # the largest, of the chains' new draws


def evidence(
    contexts: Sequence[ChainContext], most: int, threads: int, rng: np.random.Generator
) -> Evidence:
    """It makes up to about `most` draws of all the frozen chains, and fewer if that is enough."""
    collector = Collector(contexts, threads)
    chain, target = contexts[0].chain, contexts[0].target.twin()
    n_chains = len(contexts)
    if chain.atlas:
        charts = [each.chart for each in chain.atlas.modes]
    else:
        assert isinstance(chain.phase, Frozen)
        charts = [fitted_chart(target, chain.phase, collector.draw(-(-_FOR_CHART // n_chains)))]
    mixture = Mixture(charts, target)
    rows = collector.draw(-(-_FIRST // n_chains))
    moving = np.flatnonzero(target.facts.periods == 0)
    rhat = ess_rhat.worst({"": rows[..., moving[:: 1 + moving.size // 100]]}).rhat
    of_chains, of_proposals = np.empty((n_chains, 0)), np.empty(0)
    while True:
        of_chains = np.hstack([of_chains, log_ratios_at(mixture, target, rows)])
        for _ in range(_PROPOSALS):
            proposals = mixture.draws(n_chains * rows.shape[1], rng)
            of_proposals = np.append(of_proposals, log_ratios_at(mixture, target, proposals))
        found = bridge(of_chains, of_proposals)
        if found.standard_error <= _PRECISE or of_chains.size >= most:
            return Evidence(found, rhat)
        rows = collector.draw(rows.shape[1])
