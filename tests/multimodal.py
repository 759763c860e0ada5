"""Posteriors with separate modes whose masses are known, by algebra, quadrature or enumeration.

Each function builds a model in the present context, and returns what is true of it.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats


class Truth(NamedTuple):
    mode_of: Callable[[Any], np.ndarray]  # each draw's mode, from the posterior
    log_masses: np.ndarray  # which add up to the marginal likelihood
    initvals: list[dict] | None = None


def _wells(log_weights, centres, widths, prior=10.0):
    """Gaussian wells as a likelihood, under a wide normal prior."""
    centres = np.asarray(centres, float)
    x = pm.Normal("x", 0, prior, shape=centres.shape[1])
    wells = [pm.logp(pm.Normal.dist(c, s), x).sum() for c, s in zip(centres, widths, strict=True)]
    pm.Potential("wells", pt.logsumexp(pt.stack(wells) + log_weights))
    logs = stats.norm.logpdf(centres, 0, np.hypot(prior, np.reshape(widths, (-1, 1)))).sum(axis=1)
    return Truth(
        lambda p: np.abs(p["x"].values[..., None, :] - centres).sum(-1).argmin(-1),
        logs + log_weights,
    )


def two_wells():
    return _wells(np.log([0.3, 0.7]), [[-4, 2], [5, 6]], [0.3, 1.0])


def shallow_wells():
    """A chain crosses by itself now and then."""
    return _wells(np.log([0.25, 0.75]), [[-3.5, 0, 0], [3.5, 0, 0]], [1.0, 1.0])


def unlike_wells():
    """Three in 20 dimensions. No search would find the narrow one, so each has a start."""
    centres = np.random.default_rng(0).normal(0, 3, (3, 20))
    truth = _wells(np.log([0.5, 0.3, 0.2]), centres, [0.05, 0.5, 1.5])
    return truth._replace(initvals=[{"x": centres[k % 3]} for k in range(4)])


def wide_wells():
    return _wells(np.log([0.4, 0.6]), [[-1.5] * 100, [1.5] * 100], [0.5, 0.5], prior=3.0)


def signs():
    """Five of ten coordinates are seen through their squares, which makes 32 modes."""
    means, grid = np.linspace(0.05, 0.3, 5), np.linspace(-6, 6, 24001)
    x = pm.Normal("x", np.append(means, np.zeros(5)), 1.5, shape=10)
    pm.Normal("squares", x[:5] ** 2, 0.4, observed=np.full(5, 4.0))
    pm.Normal("rest", x[5:], 1.0, observed=np.ones(5))
    density = stats.norm.pdf(grid, means[:, None], 1.5) * stats.norm.pdf(4.0, grid**2, 0.4)
    halves = np.log([density[:, side].sum(axis=1) * 5e-4 for side in (grid < 0, grid > 0)])
    logs = np.array([halves[each, range(5)].sum() for each in product((0, 1), repeat=5)])
    logs += 5 * stats.norm.logpdf(1, 0, np.hypot(1.5, 1))
    return Truth(lambda p: (p["x"].values[..., :5] > 0) @ 2 ** np.arange(5)[::-1], logs)


def aliases():
    """Nearly regular observations cannot tell a frequency from its mirror images."""
    rng = np.random.default_rng(0)
    t = np.arange(30) + rng.normal(0, 0.012, 30)
    y = np.sin(2 * np.pi * 0.23 * t) + rng.normal(0, 0.5, 30)
    angle = 2 * np.pi * pm.Uniform("f", 0, 1.5) * t
    a = pm.Normal("a", shape=2)
    pm.Normal("y", a[0] * pt.sin(angle) + a[1] * pt.cos(angle), 0.5, observed=y)
    grid = np.linspace(0, 1.5, 6001)
    angles = 2 * np.pi * grid[:, None] * t
    covariances = np.cos(angles[:, :, None] - angles[:, None]) + 0.25 * np.eye(30)
    squares = np.linalg.solve(covariances, y[:, None])[..., 0] @ y
    logs = -(squares + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2 - np.log(6000)
    parts = [special.logsumexp(logs[grid // 0.5 == k]) for k in range(3)]
    return Truth(lambda p: p["f"].values // 0.5, np.array(parts))


def two_rates():
    """Two decays that can change places, with priors that prefer one order."""
    t = np.linspace(0, 8, 40)
    y = np.random.default_rng(0).normal(np.exp(-0.3 * t) + np.exp(-2 * t), 0.03)
    rate = pt.exp(pm.Normal("log_rate", [-0.2, 0.2], shape=2))
    pm.Normal("y", pt.exp(-rate[:, None] * t).sum(axis=0), 0.03, observed=y)
    grid = np.linspace(-2, 2, 801)
    curves = np.exp(-np.exp(grid)[:, None] * t)
    logs = stats.norm.logpdf(y, curves[:, None] + curves, 0.03).sum(axis=-1) + 2 * np.log(0.005)
    logs += stats.norm.logpdf(grid[:, None], -0.2) + stats.norm.logpdf(grid, 0.2)
    parts = [special.logsumexp(logs[side]) for side in (grid[:, None] < grid, grid[:, None] > grid)]
    return Truth(lambda p: np.diff(p["log_rate"].values)[..., 0] < 0, np.array(parts))


def near_copies():
    """A mixture whose weights are nearly equal, so that its labels nearly switch."""
    y = np.random.default_rng(0).normal(np.repeat([-2.0, 2.0], [47, 53]))
    pm.NormalMixture("y", [0.48, 0.52], pm.Normal("mu", 0, 5, shape=2), 1, observed=y)
    grid = np.linspace(-3.5, 3.5, 351)
    each = stats.norm.pdf(y, grid[:, None])
    logs = np.log(0.48 * each[:, None] + 0.52 * each).sum(axis=-1) + 2 * np.log(0.02)
    logs += stats.norm.logpdf(grid[:, None], 0, 5) + stats.norm.logpdf(grid, 0, 5)
    parts = [special.logsumexp(logs[side]) for side in (grid[:, None] < grid, grid[:, None] > grid)]
    return Truth(lambda p: np.diff(p["mu"].values)[..., 0] < 0, np.array(parts))


def hierarchy_of_unknown_sign():
    """The mean of 98 centred effects is the square of a root, whose prior leans one way."""
    y = np.random.default_rng(0).normal(4, np.hypot(0.5, 1), 98)
    root, scale = pm.Normal("root", 0.4, 1.5), pm.HalfNormal("scale")
    pm.Normal("y", pm.Normal("effect", root**2, scale, shape=98), observed=y)
    roots, scales = np.linspace(-3, 3, 1201), np.linspace(0.0025, 2.4975, 500)
    variances = 1 + scales**2
    squares = ((y[:, None] - roots**2) ** 2).sum(axis=0)[:, None]
    logs = -squares / variances / 2 - 49 * np.log(2 * np.pi * variances) + 2 * np.log(0.005)
    logs += stats.norm.logpdf(roots, 0.4, 1.5)[:, None] + stats.halfnorm.logpdf(scales)
    parts = [special.logsumexp(logs[side]) for side in (roots < 0, roots > 0)]
    return Truth(lambda p: p["root"].values > 0, np.array(parts))


def eggbox():
    """The test problem of Feroz, Hobson and Bridges (2009), whose log Z is 235.856."""
    x = pm.Uniform("x", 0, 10 * np.pi, shape=2)
    pm.Potential("eggs", (2 + pt.cos(x[0] / 2) * pt.cos(x[1] / 2)) ** 5)
    grid = (np.arange(2000) + 0.5) * np.pi / 200
    logs = (2 + np.outer(np.cos(grid / 2), np.cos(grid / 2))) ** 5 - 2 * np.log(2000)

    def cell(first, second):
        return (6 * np.round(first / 2 / np.pi) + np.round(second / 2 / np.pi)) // 2

    cells = cell(grid[:, None], grid)
    parts = [special.logsumexp(logs[cells == k]) for k in range(18)]
    return Truth(lambda p: cell(*np.moveaxis(p["x"].values, -1, 0)), np.array(parts))


def effect_or_none():
    """An indicator, for coefficients with so vague a prior that no chain stumbles on them."""
    rng = np.random.default_rng(5)
    design = rng.normal(size=(400, 3))
    y = design @ [0.2, 0.2, 0.15] + rng.normal(size=400)
    mean = pt.switch(pm.Bernoulli("k", 0.5), design @ pm.Normal("b", 0, 100, shape=3), 0)
    pm.Normal("y", mean, observed=y)
    laws = (stats.multivariate_normal(cov=np.eye(400) + v * design @ design.T) for v in (0, 1e4))
    return Truth(lambda p: p["k"].values, np.log(0.5) + np.array([law.logpdf(y) for law in laws]))


def spike_for_a_group():
    y = np.random.default_rng(1).normal(size=12)
    width = pt.switch(pm.Bernoulli("z", 0.5), 1.0, 0.05)
    pm.Normal("y", pm.Normal("b", 0, width, shape=12), observed=y)
    logs = stats.norm.logpdf(y, 0, np.hypot(1, [[0.05], [1]])).sum(axis=1)
    return Truth(lambda p: p["z"].values, np.log(0.5) + logs)


def observed_sum():
    """Two counts, neither of which can change alone."""
    pm.Normal("y", pm.Poisson("a", 6) + pm.Poisson("b", 4), 0.1, observed=10)
    pm.Normal("x", shape=2)
    total = stats.poisson.logpmf(10, 10) + stats.norm.logpdf(0, 0, 0.1)
    return Truth(lambda p: p["a"].values, total + stats.binom.logpmf(np.arange(11), 10, 0.6))


POSTERIORS = {
    each.__name__: each
    for each in (
        *(two_wells, shallow_wells, unlike_wells, wide_wells, signs, aliases, two_rates),
        *(near_copies, hierarchy_of_unknown_sign, eggbox),
        *(effect_or_none, spike_for_a_group, observed_sum),
    )
}
