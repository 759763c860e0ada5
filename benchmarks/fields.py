"""Latent Gaussian models on simulated data, as their users would write them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import interpolate, signal, special


def structural(n=700):
    """A level, a drifting slope and a weekly season that drifts too, all by running sums."""
    rng = np.random.default_rng(20)
    weeks = rng.normal(0, 0.5, 7) + rng.normal(0, 0.05, (n // 7, 7)).cumsum(axis=0)
    drift = rng.normal(0, 0.004, n).cumsum()
    y = rng.normal((drift + rng.normal(0, 0.15, n)).cumsum() + weeks.ravel(), 0.4)
    with pm.Model() as model:
        slope = pt.cumsum(pm.HalfNormal("s_slope", 0.02) * pm.Normal("z_slope", shape=n))
        level = pt.cumsum(slope + pm.HalfNormal("s_level", 0.5) * pm.Normal("z_level", shape=n))
        changes = pm.HalfNormal("s_season", 0.2) * pm.Normal("z_season", shape=(n // 7, 7))
        season = pm.Normal("days", 0, 3, shape=7) + changes.cumsum(axis=0)
        pm.Normal("y", level + season.ravel(), pm.HalfNormal("noise"), observed=y)
    return model


def counts_in_time(n=600):
    """Counts about a twice-summed walk."""
    y = np.random.default_rng(21).poisson(np.exp(2 + np.sin(np.arange(n) / 50)))
    with pm.Model() as model:
        bends = pm.HalfNormal("bend", 0.01) * pm.Normal("z", shape=n)
        path = pt.cumsum(pm.Normal("slope", 0, 0.1) + pt.cumsum(bends))
        pm.Poisson("y", pt.exp(pm.Normal("level", 0, 3) + path), observed=y)
    return model


def stochastic_volatility(n=1500, centred=True):
    """Stochastic volatility, by `pm.AR` or by a `scan` over its shocks."""
    rng = np.random.default_rng(22)
    y = np.exp(signal.lfilter([0.25], [1, -0.96], rng.normal(size=n)) / 2) * rng.normal(size=n)
    with pm.Model() as model:
        rho = pm.Beta("rho", 20, 1.5)
        sigma = pm.HalfNormal("sigma", 0.5)
        if centred:
            h = pm.AR("h", rho[None], sigma, init_dist=pm.Normal.dist(), shape=n + 1)[1:]
        else:
            given = pm.Normal("z", shape=n), pm.Normal("first"), [rho, sigma]
            h = pytensor.scan(lambda z, h, r, s: r * h + s * z, *given, return_updates=False)
        pm.Normal("y", 0, pt.exp((pm.Normal("mu", 0, 3) + h) / 2), observed=y)
    return model


def hilbert(n=1200):
    """A smooth trend and a season, each in the basis of a Hilbert space."""
    t = np.linspace(0, 5, n)[:, None]
    truth = np.sin(1.7 * t) + 0.3 * t + 0.5 * np.cos(2 * np.pi * t) + 0.2 * np.sin(4 * np.pi * t)
    y = np.random.default_rng(23).normal(truth.ravel(), 0.3)
    with pm.Model() as model:
        lengths = pm.LogNormal("lengths", 0, 0.6, shape=2)
        sizes = pm.HalfNormal("sizes", shape=2)
        smooth = sizes[0] ** 2 * pm.gp.cov.Matern52(1, lengths[0])
        yearly = pm.gp.cov.Periodic(1, period=1.0, ls=lengths[1])
        trend = pm.gp.HSGP(m=[50], c=2.0, cov_func=smooth).prior("trend", X=t)
        season = pm.gp.HSGPPeriodic(m=15, scale=sizes[1], cov_func=yearly).prior("season", X=t)
        pm.Normal("y", pm.Normal("level") + trend + season, pm.HalfNormal("noise"), observed=y)
    return model


def splines(n=2000, k=30):
    """Two penalised splines in a logistic regression."""
    rng = np.random.default_rng(24)
    x = rng.random((2, n))
    y = rng.binomial(1, special.expit(1.5 * np.sin(7 * x[0]) + 4 * (x[1] - 0.5) ** 2))
    knots = np.pad(np.linspace(0, 1, k - 2), 3, "edge")
    with pm.Model() as model:
        logit = pm.Normal("level", 0, 2)
        for i, each in enumerate(x):
            steps = pm.HalfNormal(f"rough{i}") * pm.Normal(f"z{i}", shape=k)
            logit += interpolate.BSpline.design_matrix(each, knots, 3).toarray() @ steps.cumsum()
        pm.Bernoulli("y", logit_p=logit, observed=y)
    return model


def gp_latent(n=150, centred=False):
    """Counts about a Gaussian process."""
    rng = np.random.default_rng(25)
    x = rng.uniform(0, 10, (n, 1))
    with pm.Model() as model:
        covariance = pm.HalfNormal("size", 2) ** 2 * pm.gp.cov.Matern32(1, pm.Gamma("length", 4, 2))
        f = pm.gp.Latent(cov_func=covariance).prior("f", X=x, reparameterize=not centred)
        pm.Poisson("y", pt.exp(1 + f), observed=rng.poisson(np.exp(1 + np.sin(x.ravel()))))
    return model


def _map(side):
    """The neighbours on a square grid, and counts with a smooth risk and some noise."""
    rng = np.random.default_rng(26)
    cells = np.arange(side**2).reshape(side, side)
    pairs = np.hstack([[each[1:].ravel(), each[:-1].ravel()] for each in (cells, cells.T)])
    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(side) / side)
    spectrum = np.fft.fft2(rng.normal(size=(side, side))) / np.sqrt(0.01 + waves + waves[:, None])
    risk = 0.5 * np.fft.ifft2(spectrum).real.ravel() + rng.normal(0, 0.15, side**2)
    expected = rng.gamma(5, 2, side**2)
    return pairs, expected, rng.poisson(expected * np.exp(risk))


def areas(side=25, proper=False):
    """Disease mapping, by `pm.ICAR` with noise, or by `pm.CAR`."""
    pairs, expected, y = _map(side)
    links = np.zeros((y.size, y.size), int)
    links[*pairs] = links[*pairs[::-1]] = 1
    with pm.Model() as model:
        if proper:
            tau = pm.Gamma("tau", 2, 0.5)
            risk = pm.CAR("field", np.zeros(y.size), links, pm.Uniform("alpha"), tau)
        else:
            share = pm.Beta("share", 0.5, 0.5)
            noise = pt.sqrt(1 - share) * pm.Normal("noise", shape=y.size)
            risk = pm.HalfNormal("size") * (noise + pt.sqrt(share / 0.7) * pm.ICAR("field", links))
        pm.Poisson("y", expected * pt.exp(pm.Normal("level") + risk), observed=y)
    return model


def lattice(side=60):
    """A smooth risk on a grid that may be too large for `pm.ICAR`'s dense matrix."""
    pairs, expected, y = _map(side)
    with pm.Model() as model:
        field = pm.Flat("field", shape=y.size)
        contrasts = field[pairs[0]] - field[pairs[1]]
        pm.Potential("smooth", -0.5 * ((contrasts**2).sum() + (1000 * field.mean()) ** 2))
        risk = pm.Normal("level") + pm.HalfNormal("size") * field
        pm.Poisson("y", expected * pt.exp(risk), observed=y)
    return model
