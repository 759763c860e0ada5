"""Hierarchies of Gamma, Beta and Dirichlet effects, with the exact law of their scale "x"."""

import numpy as np
import pymc as pm
from scipy import integrate, special, stats

from tests.models import Case

SCALES = 7 * np.linspace(1e-3, 1, 1201) ** 2  # on which the densities are integrated


def law(logs: np.ndarray, scales: np.ndarray = SCALES):
    """From log-densities on a grid, whose first axis is the scale's."""
    density = np.exp(logs - logs.max()).reshape(scales.size, -1).sum(axis=1)
    mass = integrate.cumulative_trapezoid(density, scales, initial=0) + density[0] * scales[0]
    return lambda x: np.interp(x, np.append(0, scales), np.append(0, mass / mass[-1]))


def rising(a: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The sum of log Γ(a + n) - log Γ(a) over the `counts`, as logs of the factors."""
    return sum(np.sum(counts > i) * np.log(a + i) for i in range(counts.max()))


def _poisson(counts: np.ndarray, hours: np.ndarray) -> Case:
    with pm.Model() as model:
        shape = pm.HalfNormal("x") ** -2
        rate = pm.Gamma("rate", shape, shape / pm.LogNormal("mean"), shape=counts.size)
        pm.Poisson("y", hours * rate, observed=counts)
    shape, log_mean = SCALES[:, None] ** -2, np.linspace(-5, 4, 601)
    rate = shape / np.exp(log_mean)
    logs = rising(shape, counts) - counts.sum() * np.log(rate)
    logs -= sum((shape + y) * np.log1p(h / rate) for y, h in zip(counts, hours, strict=True))
    return model, law(logs - (SCALES[:, None] ** 2 + log_mean**2) / 2)


def gamma_poisson() -> Case:
    """Counts that are hardly overdispersed."""
    hours = np.linspace(0.5, 2, 12)
    return _poisson(np.random.default_rng(0).poisson(3 * hours), hours)


def sparse_counts() -> Case:
    """Most are zero, so the shape is far below one."""
    rng = np.random.default_rng(1)
    return _poisson(rng.poisson(rng.gamma(0.1, 20, 60)), np.ones(60))


def beta_binomial() -> Case:
    y = np.random.default_rng(2).binomial(25, 0.7, 15)
    with pm.Model() as model:
        chance = pm.Beta("chance", mu=pm.Uniform("mean"), nu=pm.HalfNormal("x") ** -2, shape=15)
        pm.Binomial("y", 25, chance, observed=y)
    size, mean = SCALES[:, None] ** -2, np.linspace(0.001, 0.999, 500)
    logs = rising(size * mean, y) + rising(size * (1 - mean), 25 - y) - rising(size, 0 * y + 25)
    return model, law(logs - SCALES[:, None] ** 2 / 2)


def dirichlet_multinomial() -> Case:
    y = np.random.default_rng(3).multinomial(12, [0.2, 0.5, 0.3], 10)
    with pm.Model() as model:
        weights = pm.Dirichlet("mean", np.ones(3)) / pm.HalfNormal("x") ** 2
        pm.Multinomial("y", 12, pm.Dirichlet("share", weights, shape=(10, 3)), observed=y)
    a, b = np.mgrid[0.005:1:0.02, 0.005:1:0.02].reshape(2, -1)
    means, size = np.array([a, b, 1 - a - b])[:, a + b < 1], SCALES[:, None] ** -2
    logs = sum(rising(size * mean, counts) for mean, counts in zip(means, y.T, strict=True))
    return model, law(logs - rising(size, y.sum(axis=1)) - SCALES[:, None] ** 2 / 2)


def inverse_gamma_variances() -> Case:
    """The effects are the scales of Normal ones, which have no data and so change nothing."""
    y = np.random.default_rng(4).normal(size=(4, 10))
    with pm.Model() as model:
        shape = pm.HalfNormal("x", 0.5) ** -2
        sd = pm.InverseGamma("variance", shape, shape, shape=10) ** 0.5
        pm.Normal("y", 0, sd, observed=y)
        pm.Normal("next", 0, sd)
    shape, squares = SCALES[:, None] ** -2, (y**2).sum(axis=0) / 2
    logs = np.log1p(1 / shape) - (shape + 2) * np.log1p(squares / shape)
    return model, law(logs.sum(axis=1) - 2 * SCALES**2)


def _by_quantiles(y: np.ndarray, effects: np.ndarray, sd: float) -> np.ndarray:
    """The log-likelihood of Normal data, from evenly spaced quantiles of each scale's effects."""
    return sum(special.logsumexp(-0.5 * ((each - effects) / sd) ** 2, axis=1) for each in y)


_LEVELS = (np.arange(1000) + 0.5) / 1000


def gamma_normal() -> Case:
    """The likelihood is not conjugate."""
    y = np.random.default_rng(5).normal(2, 0.7, 12)
    with pm.Model() as model:
        pm.Normal("y", pm.Gamma("mu", mu=2, sigma=pm.HalfNormal("x"), shape=12), 0.7, observed=y)
    scales = np.linspace(0.002, 3, 301)
    effects = stats.gamma.ppf(_LEVELS, 4 / scales[:, None] ** 2) * scales[:, None] ** 2 / 2
    return model, law(_by_quantiles(y, effects, 0.7) - scales**2 / 2, scales)


def exponential_effects() -> Case:
    y = np.random.default_rng(6).normal(size=12)
    with pm.Model() as model:
        pm.Normal("y", pm.Exponential("mu", scale=pm.HalfNormal("x"), shape=12), observed=y)
    effects = SCALES[:, None] * stats.expon.ppf(_LEVELS)
    return model, law(_by_quantiles(y, effects, 1.0) - SCALES**2 / 2)


def beta_under_logit_normal(name: str = "x", other: str = "sd") -> Case:
    """With no data, both scales keep their priors. `name` is that of the Beta level's."""
    with pm.Model() as model:
        region = pm.Normal("region", pm.Normal("mu", -1, 0.5), pm.HalfNormal(other, 0.5), shape=4)
        mean = pm.math.invlogit(region)[np.arange(12) % 4]
        pm.Beta("town", mu=mean, nu=pm.HalfNormal(name, 0.5) ** -2 + 2)
    return model, stats.halfnorm(0, 0.5).cdf


def logit_normal_over_beta() -> Case:
    return beta_under_logit_normal("spread", "x")


FAMILIES = [
    *(gamma_poisson, sparse_counts, beta_binomial, dirichlet_multinomial, inverse_gamma_variances),
    *(gamma_normal, exponential_effects, beta_under_logit_normal, logit_normal_over_beta),
]
