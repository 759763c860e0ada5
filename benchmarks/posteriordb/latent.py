"""Posteriors with a recursion, or with discrete variables, summed out unless `natural`."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered

from benchmarks import targets
from benchmarks.targets import load


def arma() -> pm.Model:
    y = load("arma")["y"]
    with pm.Model() as model:
        mu, phi, theta = pm.Normal("mu", 0, 10), pm.Normal("phi", 0, 2), pm.Normal("theta", 0, 2)
        surprise = y - mu - phi * pt.concatenate([mu[None], y[:-1]])
        errors = pytensor.scan(
            lambda now, last, theta: now - theta * last,
            sequences=surprise,
            outputs_info=pt.zeros(()),
            non_sequences=theta,
            return_updates=False,
        )
        pm.Potential("y", pm.logp(pm.Normal.dist(0, pm.HalfCauchy("sigma", 2.5)), errors))
    return model


def _markov(
    counts: np.ndarray,
    series: dict[str, tuple[Callable, pt.TensorVariable, np.ndarray]],
    natural: bool,
) -> None:
    """Two hidden states. Each of the `series` has a family, its parameter by state, and data."""
    moves = pt.stack([pm.Dirichlet(f"theta{k + 1}", row) for k, row in enumerate(counts)])
    if natural:
        length = len(next(iter(series.values()))[2])
        state = pm.Categorical("state", [0.5, 0.5], shape=length)
        pm.Potential("chain", pt.log(moves[state[:-1], state[1:]]))
        for name, (family, parameter, seen) in series.items():
            pm.Potential(name, pm.logp(family(parameter[state]), seen))
        return
    fits = sum(
        pm.logp(family(by_state), seen[:, None]) for family, by_state, seen in series.values()
    )
    forward = pytensor.scan(
        lambda fit, last, logs: fit + pt.logsumexp(last[:, None] + logs, axis=0),
        sequences=fits[1:],
        outputs_info=fits[0],
        non_sequences=pt.log(moves),
        return_updates=False,
    )
    pm.Potential("forward", pt.logsumexp(forward[-1]))


def _ordered(name: str, centres: list[float], positive: bool) -> pt.TensorVariable:
    start = np.maximum(centres, 0.5 * positive)
    return pm.Normal(name, centres, 1, transform=Ordered(positive=positive), initval=start)


def two_states(natural: bool = False) -> pm.Model:
    with pm.Model() as model:
        series = {"y": (pm.Normal.dist, _ordered("mu", [3, 10], True), load("hmm_example")["y"])}
        _markov(np.ones((2, 2)), series, natural)
    return model


def drives(version: int, natural: bool = False) -> pm.Model:
    """A basketball player's speed and distance: exponential in version 0, and normal in 1."""
    data, series = load(f"bball_drive_event_{version}"), {}
    with pm.Model() as model:
        for name, parameter, noise in (("u", "phi", "tau"), ("v", "lambda", "rho")):

            def normal(mean: pt.TensorVariable, noise: str = noise) -> pt.TensorVariable:
                return pm.Normal.dist(mean, data[noise])

            family = normal if version else pm.Exponential.dist
            series[name] = family, _ordered(parameter, [0, 3], not version), data[name]
        _markov(data["alpha"], series, natural)
    return model


def mixture(natural: bool = False) -> pm.Model:
    if not natural:
        return targets.mixture()
    y = load("low_dim_gauss_mix")["y"]
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 2, shape=2, transform=Ordered(), initval=np.array([-1.0, 1.0]))
        sigma = pm.HalfNormal("sigma", 2, shape=2)
        label = pm.Bernoulli("label", 1 - pm.Beta("theta", 5, 5), shape=len(y))
        pm.Normal("y", mu[label], sigma[label], observed=y)
    return model


def captures(natural: bool = False) -> pm.Model:
    """A population's size, from animals that differ in their chance of being caught."""
    data = load("Mh_data")
    size, visits, caught = int(data["M"]), int(data["T"]), data["y"]
    with pm.Model() as model:
        omega, centre = pm.Uniform("omega"), pm.math.logit(pm.Uniform("mean_p"))
        offsets = pm.Uniform("sigma", 0, 5) * pm.Normal("eps_raw", shape=size)
        chance = pm.math.invlogit(centre + offsets)
        if natural:
            pm.Binomial("y", visits, pm.Bernoulli("z", omega, shape=size) * chance, observed=caught)
        else:
            pm.ZeroInflatedBinomial("y", omega, visits, chance, observed=caught)
    return model


def butterflies(natural: bool = False) -> pm.Model:
    """Species that may be in the region, may then be at a site, and may then be seen."""
    data = load("butterfly")
    species, known, visits = int(data["S"]), int(data["n"]), int(data["K"])
    seen = np.pad(data["X"], [(0, species - known), (0, 0)])
    with pm.Model() as model:
        spread, rho = pm.HalfCauchy("sigma_uv", 2.5, shape=2), 2 * pm.Beta("half_rho", 2, 2) - 1
        correlation = pt.stack([[1, rho], [rho, 1]])
        uv = pm.MvNormal("uv", 0, spread[:, None] * correlation * spread, shape=(species, 2))
        psi = pm.math.invlogit(pm.Cauchy("alpha", 0, 2.5) + uv[:, :1])
        theta = pm.math.invlogit(pm.Cauchy("beta", 0, 2.5) + uv[:, 1:])
        omega = pm.Beta("Omega", 2, 2)
        if natural:
            in_region = pm.Bernoulli("w", omega, shape=(species, 1))
            present = pm.Bernoulli("z", psi, shape=seen.shape)
            pm.Binomial("X", visits, in_region * present * theta, observed=seen)
        else:
            counts = pm.ZeroInflatedBinomial.dist(psi, visits, theta, shape=seen.shape)
            sites = pm.logp(counts, seen)
            there = pt.log(omega) + sites.sum(axis=1)
            pm.Potential("recorded", there[:known])
            pm.Potential("never recorded", pt.logaddexp(there[known:], pt.log1p(-omega)))
    return model
