"""A warm-up of its own for one mode, by a few chains whose draws are not kept."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation.initialisers import Start
from pymc_hug.adaptation.mixing import are_apart
from pymc_hug.adaptation.pilot import Extent
from pymc_hug.adaptation.settings import Frozen
from pymc_hug.adaptation.warmup import Warmup, WarmupContext
from pymc_hug.core.arrays import Array
from pymc_hug.core.state import SCALES, Position
from pymc_hug.core.target import Target
from pymc_hug.diagnostics import ess_rhat
from pymc_hug.engine.atlas import Mode
from pymc_hug.engine.chain import Chain
from pymc_hug.engine.mixture import Mixture, values_at
from pymc_hug.engine.run import ChainContext, Tune
from pymc_hug.engine.statistics import WarmupSummary
from pymc_hug.kernels import cycles
from pymc_hug.modes.bridge import Estimate, bridge
from pymc_hug.modes.charting import Collector, fitted_chart, flat, log_ratios_at
from pymc_hug.modes.effort import Effort
from pymc_hug.modes.sketches import Cover, Sketch, position_at, row_of

_DRAWS = 192  # of all its chains, for the chart, and as many again for its mass
_BRIEF = 50  # draws
_UNMIXED = 1.3  # an R-hat of so few draws
_LEAST_OVERLAP = 8  # draws. With fewer, the mass is unknown, and jumps would be refused.
_NORMAL_ENTROPY = 0.5 * math.log(2 * math.pi * math.e)  # which an `Extent` leaves out
_PYTHON = 60_000.0  # nanoseconds, for a draw of warm-up


class Charted(NamedTuple):
    """A mode with its kernel. Its `mass` is not yet known, only the log of one in any unit."""

    mode: Mode
    sketch: Sketch
    cover: Cover
    estimate: Estimate
    summary: WarmupSummary
    rows: Array  # some draws, with ℓ at each
    lp: Array
    cost: float  # about the nanoseconds that this took

    @property
    def extent(self) -> Extent:
        """That of its sketch, to compare others with, but with no more mass than it has proved."""
        extent = self.sketch.extent
        proved = self.estimate.log_mass - self.mode.chart.centre.size * _NORMAL_ENTROPY
        return extent._replace(level=extent.level - max(0.0, extent.log_mass - proved))


class Failure(NamedTuple):
    """Chains that did not mix, or that no chart suits."""

    has_hopped: bool  # They mixed within modes, and went from one to another.
    rows: Array
    lp: Array


def charted(
    sketch: Sketch, rivals: Sequence[Sketch], n_chains: int, effort: Effort
) -> Charted | Failure:
    """Tune, chart and weigh a mode, by some chains that start in it.

    They are kept from the modes of the `rivals`, which they might otherwise wander into.
    """
    collector = _collector(sketch, rivals, n_chains, effort)
    run, contexts = collector.run, collector.run.contexts
    run.warm_up()
    n_tuned = contexts[0].count
    run.end_warm_up()
    early, late = np.split(both := collector.draw(2 * _DRAWS // n_chains), 2, axis=1)
    chain, target = contexts[0].chain, contexts[0].target
    frozen = chain.phase
    assert isinstance(frozen, Frozen)
    lp = values_at(target, flat(late))[:, 0]
    checked = np.delete(both[..., : chain.position.x.size], target.facts.periods > 0, axis=2)
    failure = Failure(are_apart(list(checked)) and not frozen.capped, flat(late), lp)
    if frozen.capped or ess_rhat.worst({"": checked}).rhat > _UNMIXED:
        return failure
    chart = fitted_chart(target, frozen, early)
    cover = Cover.of(chart, effort.target, flat(late), lp)
    law = cover.law
    ratios = lp - law.laws(flat(late))[0]
    proposed = log_ratios_at(law, target, law.draws(_DRAWS, effort.rng))
    estimate = bridge(ratios.reshape(n_chains, -1), proposed)
    if estimate.overlap < _LEAST_OVERLAP:
        return failure
    settings = frozen.kernel.settings
    each = _PYTHON + (settings.n_arcs + settings.n_cycles * settings.cycle_cost) * effort.cost
    mode = Mode(chart, frozen, chain.position.discrete[SCALES].copy(), 1.0)
    cost = (n_chains * n_tuned + 2 * _DRAWS) * each
    return Charted(mode, sketch, cover, estimate, chain.summary, flat(late), lp, cost)


def most_mass(sketch: Sketch, effort: Effort) -> float:
    """A bound on the log of the mass about a sketch, from a brief warm-up whose cost is bounded.

    Over draws of a mode, the mean of ℓ less the log-density of any law is at least that log.
    """
    collector = _collector(sketch, (), 2, effort)
    run = collector.run
    run.tune = Tune(_BRIEF, True)
    run.warm_up()
    run.end_warm_up()
    early, late = np.split(collector.draw(_BRIEF), 2, axis=1)
    frozen, target = run.contexts[0].chain.phase, effort.target
    assert isinstance(frozen, Frozen)
    law = Mixture([fitted_chart(target, frozen, early)], target)
    return float(log_ratios_at(law, target, late).mean())


def _collector(
    sketch: Sketch, rivals: Sequence[Sketch], n_chains: int, effort: Effort
) -> Collector:
    charts = [each.cover.chart for each in (sketch, *rivals)]

    def own_target() -> Target:
        twin = effort.target.twin()
        return Mixture(charts, twin).confined(0) if rivals else twin

    rows = np.resize(sketch.rows[::-1], (n_chains, sketch.rows.shape[1]))
    contexts = [_context(own_target(), row, sketch, effort) for row in rows]
    collector = Collector(contexts, 1 if effort.cost < _PYTHON / 20 else effort.threads)
    collector.run.watch = effort.watch
    return collector


def position_in(mode: Mode, row: Array, target: Target) -> Position:
    """A row, in the coordinates of a mode's kernel."""
    position = position_at(target, row)
    bound = target.bind(bijector=mode.frozen.bijector)
    position.x = bound.from_model(position.x)
    position.values = values_at(bound, row_of(position)[None], with_gradient=True)[0]
    position.discrete[SCALES] = mode.step_scales
    return position


def wander(row: Array, mode: Mode, n: int, effort: Effort) -> Array:
    """The rows of `n` draws with a mode's kernel, from this one."""
    target = effort.target
    position = position_in(mode, row, target)
    if not np.isfinite(position.values).all():
        return row[None]
    bound = target.bind(bijector=mode.frozen.bijector)
    if target.sweeper:
        target.sweeper.prepare(position, effort.rng, False)
    with target.guard():
        block = cycles.run(bound.handle, position, mode.frozen.kernel, effort.rng, n)
    return np.hstack([bound.to_model(block.x, block.values[:, 0])[0], block.z])


def _context(target: Target, row: Array, sketch: Sketch, effort: Effort) -> ChainContext:
    position = position_at(target, row)
    (rng,) = effort.rng.spawn(1)
    start = Start(position.x.copy(), np.ones(position.x.size, bool), row[position.x.size :])
    request = effort.request._replace(init="none")
    warmup = Warmup(request, None, start, WarmupContext(target, position, rng))
    chart = sketch.cover.chart
    warmup.searches = False
    warmup.assume(chart.metric, chart.centre, sketch.step_size)
    return ChainContext(Chain(position, warmup), target, rng)
