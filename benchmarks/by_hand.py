"""The models of `everyday.DISCRETE`, with their discrete variables summed out by hand."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from benchmarks import everyday


def _data(model: pm.Model, name: str = "y") -> np.ndarray:
    return model.rvs_to_values[model[name]].eval()


def clusters_by_hand() -> pm.Model:
    seen = _data(everyday.clusters())
    with pm.Model() as model:
        centre = pm.Normal("centre", [-2, 0, 2], 3, transform=pm.distributions.transforms.ordered)
        weight = pm.Dirichlet("weight", np.ones(3))
        pm.NormalMixture("y", weight, centre, pm.HalfNormal("noise"), observed=seen)
    return model


def nests_by_hand() -> pm.Model:
    seen = _data(everyday.nests()).sum(axis=1)
    cover = np.random.default_rng(9).normal(size=seen.size)
    with pm.Model() as model:
        present = pm.math.invlogit(pm.Normal("a", -0.5) + pm.Normal("b") * cover)
        pm.ZeroInflatedBinomial("y", present, 4, pm.Beta("detection", 1, 1), observed=seen)
    return model


def two_breaks_by_hand() -> pm.Model:
    known = ~np.isin(np.arange(90), [12, 40, 77])
    counts = np.zeros(90)
    counts[known] = _data(everyday.two_breaks(), "y_observed")
    sums, days = (np.cumsum(np.append(0, each)) for each in (counts, known))
    first, second = np.arange(5, 45), np.arange(45, 86)
    with pm.Model() as model:
        rate = pm.Exponential("rate", 0.2, shape=3)
        upto = sums * pt.log(rate)[:, None] - days * rate[:, None]
        breaks = (upto[0, first] - upto[1, first], upto[1, second] - upto[2, second])
        pm.Potential("y", sum(map(pt.logsumexp, breaks)) + upto[2, -1])
    return model


def markers_by_hand() -> pm.Model:
    trait, rng = _data(everyday.markers()), np.random.default_rng(11)
    design = rng.normal(size=(150, 40)) + 0.4 * rng.normal(size=(150, 1))
    with pm.Model() as model:
        share = pm.Beta("share", 1, 4)
        beta = pm.NormalMixture("beta", pt.stack([1 - share, share]), 0, [0.05, 1], shape=40)
        pm.Normal("y", design @ beta, pm.HalfNormal("noise"), observed=trait)
    return model


def true_cases_by_hand() -> pm.Model:
    """The sum stops six deviations of the proxy above it."""
    reported, proxy = (_data(everyday.true_cases(), name) for name in ("reported", "proxy"))
    true = reported + np.arange(int((proxy - reported).max()) + 24)[:, None]
    with pm.Model() as model:
        logs = pm.logp(pm.Poisson.dist(pm.Gamma("mean", 6, 0.2)), true)
        logs += pm.logp(pm.Binomial.dist(true, pm.Beta("reporting", 2, 2)), reported)
        pm.Potential("y", pt.logsumexp(logs - ((proxy - true) / 4) ** 2 / 2, axis=0))
    return model


def weather_by_hand() -> pm.Model:
    seen = _data(everyday.weather())
    with pm.Model() as model:
        moves = pm.Dirichlet("moves", 1 + 4 * np.eye(3))
        level = pm.Normal("level", [0, 2, 4], 1, transform=pm.distributions.transforms.ordered)
        logs = -(((seen[:, None] - level) / 0.8) ** 2) / 2
        forward = pytensor.scan(
            lambda now, before, steps: now + pt.logsumexp(before[:, None] + steps, axis=0),
            logs[1:],
            logs[0],
            pt.log(moves),
            return_updates=False,
        )
        pm.Potential("y", pt.logsumexp(forward[-1]))
    return model
