"""Models with one mode and a known marginal likelihood.

Each function builds one in the present context, and returns the log of that.
"""

import numpy as np
import pymc as pm
from scipy import special, stats


def conjugate_regression(y=None, design=None, mean=0.0, precisions=1.0, shape=3.0, rate=2.0):
    """The coefficients' precisions are multiples of that of the noise."""
    if y is None:
        rng = np.random.default_rng(0)
        design = rng.normal(size=(100, 30))
        y = rng.normal(design @ rng.normal(size=30))
    tau = pm.Gamma("tau", shape, rate)
    slopes = pm.Normal("slopes", mean, tau=tau * precisions, shape=design.shape[1])
    pm.Normal("y", design @ slopes, tau=tau, observed=y)
    spread = np.eye(y.size) + design / precisions @ design.T
    centre = design @ np.broadcast_to(mean, design.shape[1])
    return stats.multivariate_t(centre, rate / shape * spread, 2 * shape).logpdf(y)


def sparse_dirichlet():
    """Most shapes stay small, so the transformed shares have long tails."""
    counts, shapes = np.array([12, 5, 0, 0, 1, 0, 0, 2]), np.full(8, 0.3)
    pm.Multinomial("y", 20, pm.Dirichlet("shares", shapes), observed=counts)
    return stats.dirichlet_multinomial.logpmf(counts, shapes, 20)


def gamma_hierarchy(n=150):
    y = np.random.default_rng(0).negative_binomial(3, 0.4, n)
    shape, mean = pm.LogNormal("shape", 1, 1), pm.LogNormal("mean", 1, 1)
    pm.Poisson("y", pm.Gamma("rate", shape, shape / mean, shape=n), observed=y)
    logs = np.linspace(-1.5, 4.5, 301)
    a, m = np.exp(logs)[:, None, None], np.exp(logs)[:, None]
    values, counts = np.unique(y, return_counts=True)
    terms = stats.nbinom.logpmf(values, a, a / (a + m)) @ counts
    terms += stats.norm.logpdf(logs, 1)[:, None] + stats.norm.logpdf(logs, 1)
    return special.logsumexp(terms) + 2 * np.log(0.02)


def hierarchy_with_a_neck(n=998):
    y = np.random.default_rng(0).normal(1, 1.02, n)
    effects = pm.Normal("effects", pm.Normal("mean", 0, 3), pm.HalfNormal("scale"), shape=n)
    pm.Normal("y", effects, observed=y)
    scales = (np.arange(4000) + 0.5) / 1000
    v = 1 + scales**2
    terms = -(n - 1) / 2 * np.log(2 * np.pi * v) - n * y.var() / v / 2 - np.log(n) / 2
    terms += stats.norm.logpdf(y.mean(), 0, np.sqrt(9 + v / n)) + stats.halfnorm.logpdf(scales)
    return special.logsumexp(terms) - np.log(1000)


def ordered_means():
    """The data leave no doubt about the order, so the prior's factor of 3! is all of the change."""
    y = np.array([-4.0, 0.5, 5.0])
    options = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 0, 1]}
    pm.Normal("y", pm.Normal("means", 0, 3, shape=3, **options), 0.3, observed=y)
    return stats.norm.logpdf(y, 0, np.hypot(3, 0.3)).sum() + np.log(6)


def occupancy():
    """Its indicators are summed out."""
    y = np.repeat([0, 1, 2, 3], [14, 6, 7, 3])
    is_there = pm.Bernoulli("is_there", pm.Beta("share", 2, 2), shape=y.size)
    pm.Binomial("y", 4, 0.4 * is_there, observed=y)
    shares = (np.arange(1000) + 0.5)[:, None] / 1000
    terms = np.log(shares * stats.binom.pmf(y, 4, 0.4) + (1 - shares) * (y == 0)).sum(axis=1)
    return special.logsumexp(terms + stats.beta.logpdf(shares[:, 0], 2, 2)) - np.log(1000)


def thinned_counts():
    """Its counts are swept."""
    y = np.array([7, 12, 9, 4, 10])
    total = pm.Poisson("total", pm.Gamma("rate", 4, 0.2), shape=5)
    pm.Binomial("y", total, 0.4, observed=y)
    return stats.nbinom.logpmf(y.sum(), 4, 0.2 / 2.2) + stats.multinomial.logpmf(
        y, y.sum(), [0.2] * 5
    )


def angle():
    pm.VonMises("y", pm.VonMises("angle", 3.0, 0.5), 1.0, observed=-2.5)
    joint = special.i0(abs(0.5 * np.exp(3j) + np.exp(-2.5j)))
    return np.log(joint / (2 * np.pi * special.i0(0.5) * special.i0(1.0)))


EVIDENCES = {
    each.__name__: each
    for each in (
        *(conjugate_regression, ordered_means, occupancy, thinned_counts, angle),
        *(sparse_dirichlet, gamma_hierarchy, hierarchy_with_a_neck),
    )
}
