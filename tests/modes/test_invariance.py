"""Jumps, the local moves between them, and swaps, each against exact moments."""

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_hug import HugHop
from pymc_hug.adaptation.settings import Frozen
from pymc_hug.core.chart import Chart, histograms
from pymc_hug.core.metric import diagonal
from pymc_hug.core.metric_fit import from_covariance
from pymc_hug.core.projection import NOTHING
from pymc_hug.engine import mixture
from pymc_hug.engine.atlas import Atlas, Mode, Traveller
from pymc_hug.engine.mixture import Mixture
from pymc_hug.kernels import jumps, tempering
from pymc_hug.kernels.moves import Settings
from pymc_hug.kernels.records import Kernel
from pymc_hug.modes.ladder import Ladder, Reference
from pymc_hug.modes.sketches import position_at, row_of
from pymc_hug.runtime.jit import part
from tests.helpers import LIMIT, assert_mean, target_of


def exact(rng, n):
    """Rows of a skewed coordinate, one with two bumps that overlap, and a count that follows it."""
    x = rng.normal(np.where(rng.random(n) < 0.3, -1.5, 1.5))
    return np.column_stack([np.log(rng.gamma(2.0, size=n)), x, rng.poisson(np.exp(x / 2))])


@pytest.fixture(scope="module")
def target():
    with pm.Model():
        pm.Gamma("skewed", 2, 1)
        pm.Poisson("count", pm.math.exp(pm.NormalMixture("x", [0.3, 0.7], [-1.5, 1.5], 1) / 2))
        return target_of(HugHop(discrete=True))


def charts():
    """They fit badly, overlap, and have the wrong weights, so that every term counts."""
    bounds = np.array([[0.0], [np.inf]])
    laws = [
        histograms(np.array(z, float)[:, None], bounds) for z in ([0, 0, 0, 1, 3], [1, 2, 2, 9])
    ]
    tilted = from_covariance(np.array([[1.5, 0.6], [0.6, 2.0]]))
    return [
        Chart(None, np.array([0.2, -1.0]), diagonal(np.array([0.6, 0.7])), *laws[0], np.log(0.7)),
        Chart(None, np.array([0.6, 1.0]), tilted, *laws[1], np.log(0.3)),
    ]


def largest_shift(target, move, n=6000):
    """From exact draws: the largest change in a moment, in standard errors, and the share moved."""
    rng = np.random.default_rng(1)
    before = exact(rng, n)
    after = np.empty_like(before)
    for index, row in enumerate(before):
        position = position_at(target, row)
        position.direction[0] = rng.choice([-1.0, 1.0])
        target.sweeper.prepare(position, rng, False)
        move(position, rng)
        after[index] = row_of(position)
    change = np.hstack([after - before, after**2 - before**2, np.sign(after) - np.sign(before)])
    errors = change.mean(axis=0) / (change.std(axis=0) / np.sqrt(n) + 1e-12)
    return np.abs(errors).max(), change.any(axis=1).mean()


def recompiled(kernel):
    return numba.njit(_nrt=False, error_model="numpy")(kernel.py_func)


def jumping(target):
    law = Mixture(charts(), target)
    return lambda position, rng: law.jump(position, 0, 3, rng)


def test_jumps_leave_the_posterior_as_it_is(target):
    shift, moved = largest_shift(target, jumping(target), 20_000)
    assert shift < LIMIT
    assert moved > 0.1


@pytest.mark.parametrize("dropped", range(1, 5), ids=["share", "volume", "histogram", "weight"])
@pytest.mark.mostly_long(4)
def test_they_do_not_with_a_term_dropped(target, dropped, monkeypatch):
    a, b, c, d = (float(dropped != term) for term in range(1, 5))

    def height(lp, share, determinant, of_discrete, weight):
        return lp + a * share + b * determinant - c * of_discrete - d * weight

    monkeypatch.setattr(jumps, "height", part(height))
    monkeypatch.setattr(mixture, "jump_between", recompiled(jumps.jump_between))
    assert largest_shift(target, jumping(target))[0] > LIMIT


@pytest.mark.parametrize("confined", [True, False])
def test_a_kernel_that_is_chosen_by_mode_is_exact_only_if_it_is_confined(
    target, confined, monkeypatch
):
    """One kernel crawls and the other races, so chains would gather where the first is used."""
    slow = Settings(n_hops=1, hop_scale=0.01, hop_ratio=0.01)
    fast = Settings(step_size=0.7, n_bounces=2, n_hops=2, n_cycles=3, n_sweeps=1, n_arcs=1)
    modes = tuple(
        Mode(
            chart, Frozen(Kernel(own, chart.metric, None, chart.centre), None, NOTHING, False), 1, 1
        )
        for chart, own in zip(charts(), (slow, fast), strict=True)
    )
    if not confined:
        monkeypatch.setattr(Mixture, "confined", lambda self, chart: self.target)
    traveller = Traveller(Atlas(modes, n_jumps=0), target)
    shift, moved = largest_shift(
        target, lambda position, rng: traveller.travel(position, 0, rng, 2)
    )
    assert (shift < LIMIT) == confined
    assert moved > 0.9


def test_a_chart_s_law_has_mass_one_and_gives_its_own_draws(target):
    law, rng = Mixture(charts(), target), np.random.default_rng(0)
    rows = law.draws(40_000, rng)
    other = stats.norm.logpdf(rows[:, :2], 0.3, 0.8).sum(axis=1) + np.where(
        rows[:, 2] == 2, 0, -np.inf
    )
    assert_mean(np.exp(other - law.laws(rows)[0]).reshape(4, -1), 1.0)


@pytest.mark.parametrize("broken", [False, pytest.param(True, marks=pytest.mark.long)])
def test_each_rung_has_its_own_law_only_if_swaps_count_both_states(broken, monkeypatch):
    with pm.Model():
        pm.Normal("x", 3, 0.1, shape=2)
        pm.Poisson("count", 2)
        target = target_of(HugHop(discrete=True))
    if broken:
        one_sided = part(lambda gap, hotter, colder: min(1.0, np.exp(gap * hotter)))
        monkeypatch.setattr(tempering, "swap_chance", one_sided)
        monkeypatch.setattr(tempering, "scan", recompiled(tempering.scan))
    reference, rng = (
        Reference(np.zeros(2), np.full(2, 2.0), np.c_[[0.0, 12.0]]),
        np.random.default_rng(0),
    )
    ladder = Ladder(target, reference, reference.draws(50, rng), 256, rng)
    while ladder.advance(1000):
        pass
    target.sweeper.prepare(ladder._position, rng, False)  # Its steps stop adapting.
    rows, powers = ladder.scan(8000)[None], ladder.powers[:, None]
    precision = 100 * powers + (1 - powers) / 4
    x = (rows[..., :2] - 300 * powers / precision) * precision**0.5
    counts = np.arange(13)
    mean = special.softmax(powers * stats.poisson.logpmf(counts, 2), axis=1) @ counts

    def check():
        assert_mean(x, 0.0)
        assert_mean(x**2, 1.0)
        assert_mean(rows[..., 2], mean)

    if broken:
        with pytest.raises(AssertionError):
            check()
    else:
        check()
        assert powers[0] == 0
        assert powers[-1] == 1
        assert powers[1] < 0.01
