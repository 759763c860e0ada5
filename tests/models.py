"""Posteriors with known answers, which the benchmarks use too."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import integrate, stats

# A model, and the exact distribution function of its variable "x".
Case = tuple[pm.Model, Callable[[np.ndarray], np.ndarray]]


def by_quadrature(y: np.ndarray, covariance: Callable, prior, top: float) -> Callable:
    """The posterior law of a scale, given that y is Gaussian with `covariance(scale)`."""
    grid = top * np.linspace(0, 1, 2001) ** 2
    logs = np.array([stats.multivariate_normal.logpdf(y, cov=covariance(s)) for s in grid])
    mass = integrate.cumulative_trapezoid(
        np.exp(logs - logs.max()) * prior.pdf(grid), grid, initial=0
    )
    return lambda x: np.interp(x, grid, mass / mass[-1])


def funnel(size: int = 9) -> Case:
    with pm.Model() as model:
        pm.Normal("z", 0, pm.math.exp(pm.Normal("x", 0, 3) / 2), shape=size)
    return model, stats.norm(0, 3).cdf


def centred_schools() -> Case:
    """Rubin's (1981) data."""
    y, sigma = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]], float)
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("x", 5), shape=8)
        pm.Normal("y", theta, sigma, observed=y)
    return model, by_quadrature(y, lambda t: np.diag(sigma**2 + t**2) + 25, stats.cauchy(0, 5), 200)


def still_walk(steps: int = 50) -> Case:
    """The data are noise about a constant, so the walk's scale may well be zero."""
    y, times = np.random.default_rng(0).normal(size=steps), np.arange(steps)
    with pm.Model() as model:
        start = pm.Normal.dist(0, 2)
        walk = pm.GaussianRandomWalk(
            "walk", sigma=pm.HalfNormal("x", 0.5), init_dist=start, shape=steps
        )
        pm.Normal("y", walk, 1, observed=y)
    shared = np.minimum.outer(times, times)
    return model, by_quadrature(
        y, lambda s: 4 + s**2 * shared + np.eye(steps), stats.norm(0, 0.5), 2
    )


def cauchy(size: int = 1) -> Case:
    with pm.Model() as model:
        pm.Cauchy("x", 0, 1, shape=size)
    return model, stats.cauchy.cdf


def mixture() -> Case:
    """PyMC starts at the mean, which is well inside the basin of the heavier mode."""
    with pm.Model() as model:
        pm.NormalMixture("x", [0.8, 0.2], [0, 20], [1, 1])
    return model, lambda x: 0.8 * stats.norm.cdf(x) + 0.2 * stats.norm.cdf(x - 20)


def improper() -> tuple[pm.Model, None]:
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x", shape=2).sum(), observed=[0.3, -0.2])
    return model, None


def curve(sigma: float) -> pm.Model:
    """Two parameters, one precise observation. As sigma -> 0, E[t**2] = (0.45681, 1.10651)."""
    with pm.Model() as model:
        t = pm.Normal("t", shape=2)
        pm.Normal("y", t[1] ** 2 + 3 * t[0] ** 2 * (t[0] ** 2 - 1), sigma, observed=1.0)
    return model


def network(sigma: float) -> pm.Model:
    """A network of 24 weights that interpolates six points. By symmetry E[w] = 0."""
    inputs = np.linspace(-2, 2, 6)
    with pm.Model() as model:
        w = pm.Normal("w", shape=(3, 8))
        output = pt.tanh(inputs[:, None] * w[0] + w[1]) @ w[2]
        pm.Normal("y", output, sigma, observed=np.sin(1.5 * inputs))
    return model


def ridge(sigma: float, known: bool = True) -> pm.Model:
    """Forty observations fix only an amplitude and a rate, so J has rank two.

    As sigma -> 0, E[t**2] = (0.5322, 0.6452, 1.7639, 1.0091, 1).
    """
    times = np.linspace(0, 2, 40)
    seen = np.exp(-2 * times) + sigma * np.random.default_rng(7).normal(size=40)
    with pm.Model() as model:
        t = pm.Normal("t", shape=5, initval=np.full(5, 0.5))
        mean = (t[0] + t[1] ** 2) * pt.exp(-t[2] * (1 + t[3] ** 2) * times)
        pm.Normal("y", mean, sigma if known else pm.HalfNormal("sigma", 0.1), observed=seen)
    return model


NECKS = [funnel, centred_schools, still_walk]


def hidden_path(steps: int, sigma: float = 1e-3) -> pm.Model:
    """A walk in the plane whose distance from the origin is observed: J is banded."""
    path = 3 + np.cumsum(0.3 * np.random.default_rng(5).normal(size=(steps, 2)), axis=0)
    with pm.Model() as model:
        x = pm.Flat("x", shape=(steps, 2), initval=path)
        moves = pt.diff(pt.concatenate([np.full((1, 2), 3.0), x]), axis=0)
        pm.Potential("walk", -0.5 * ((moves / 0.3) ** 2).sum())
        pm.Normal("y", pt.sqrt((x**2).sum(axis=1)), sigma, observed=np.hypot(*path.T))
    return model
