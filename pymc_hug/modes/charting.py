"""A mode's chart and its mass, from the draws of chains that have its kernel."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_hug.adaptation.mixing import unwrapped
from pymc_hug.adaptation.settings import Frozen
from pymc_hug.core import metric_fit
from pymc_hug.core.arrays import Array
from pymc_hug.core.chart import Chart
from pymc_hug.core.metric import Metric
from pymc_hug.core.target import Target
from pymc_hug.engine.mixture import Mixture, split, values_at
from pymc_hug.engine.run import ChainContext, Run
from pymc_hug.engine.statistics import Draws
from pymc_hug.modes.sketches import discrete_laws
from pymc_hug.reparam.transform import recast

_NUMBERS = 250_000  # in one call's draws
_CLOSE = 0.5  # A chart whose log ratios have a smaller deviation is not fitted again.


class Collector:
    """A run whose draws after warm-up are kept as rows."""

    def __init__(self, contexts: Sequence[ChainContext], threads: int) -> None:
        self._parts: list[list[Array]] = [[] for _ in contexts]
        largest = max(1, _NUMBERS // contexts[0].chain.position.x.size)
        self.run = Run(
            contexts, self._keep, threads if contexts[0].target.is_native else 1, largest
        )

    def _keep(self, chain: int, tune: bool, draws: Draws) -> None:
        if not tune:
            self._parts[chain].append(draws.x)

    def draw(self, n: int) -> Array:
        """The next `n` rows of each chain, as (chain, draw, entry)."""
        self.run.advance(n, False)
        rows = np.array(list(map(np.vstack, self._parts)))
        self._parts = [[] for _ in self._parts]
        return rows


def flat(rows: Array) -> Array:
    return rows.reshape(-1, rows.shape[-1])


def fitted_chart(target: Target, frozen: Frozen, rows: Array) -> Chart:
    """The chart for a kernel's draws, as (chain, draw, entry).

    It has the kernel's metric, unless a new fit to their first two thirds suits the rest better.
    """
    facts = target.facts
    every = flat(rows)
    x = unwrapped(split(target, every)[0], facts.periods)
    values = values_at(target, every, facts.has_gradient)
    padded = values if facts.has_gradient else np.hstack([values, 0 * x])
    u, pulled = recast(x, padded, None, frozen.bijector)
    usable = np.isfinite(u).all(axis=1) & np.isfinite(pulled).all(axis=1)
    is_early = np.resize(np.arange(rows.shape[1]) < 2 * rows.shape[1] / 3, len(every))
    laws = discrete_laws(target, every)
    tuned = frozen.kernel.metric

    def chart(metric: Metric, chosen: np.ndarray, by_slopes: bool) -> Chart:
        slopes = pulled[chosen, 1:] if by_slopes else None
        return Chart(frozen.bijector, metric_fit.centre(metric, u[chosen], slopes), metric, *laws)

    def misfit(chart: Chart) -> float:
        held_out = usable & ~is_early
        ratios = values[held_out, 0] - Mixture([chart], target).laws(every[held_out])[0]
        return float(np.nan_to_num(ratios.std(), nan=math.inf))

    if usable.sum() < len(every) / 2:
        return Chart(frozen.bijector, np.nan_to_num(u[0]), tuned, *laws)
    early = usable & is_early
    options = [(tuned, facts.has_gradient)]
    if misfit(chart(tuned, early, facts.has_gradient)) > _CLOSE:
        for by_slopes in sorted({facts.has_gradient, False}):
            slopes = pulled[early, 1:] if by_slopes else None
            options.append((metric_fit.fit("auto", u[early], slopes, tuned), by_slopes))
        options.sort(key=lambda each: misfit(chart(each[0], early, each[1])))
    metric, by_slopes = options[0]
    return chart(metric, usable, by_slopes)


def log_ratios_at(mixture: Mixture, target: Target, rows: Array) -> Array:
    """ℓ less the mixture's log-density, for rows in an array of any shape."""
    lp = values_at(target, every := flat(rows))[:, 0]
    ratios = np.where(lp > -np.inf, lp - mixture.laws(every)[0], -np.inf)
    return ratios.reshape(rows.shape[:-1])
