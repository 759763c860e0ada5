"""Regressions, and other posteriors with few parameters."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks.targets import load


def _linear(outcome: np.ndarray, predictors: list[np.ndarray], cauchy: bool) -> pm.Model:
    """With an intercept and flat priors, but for the noise if that is half-`cauchy`."""
    design = np.column_stack([np.ones(len(outcome)), *predictors])
    with pm.Model() as model:
        mean = design @ pm.Flat("beta", shape=design.shape[1])
        sigma = pm.HalfCauchy("sigma", 2.5) if cauchy else pm.HalfFlat("sigma")
        pm.Normal("y", mean, sigma, observed=outcome)
    return model


def scores_on(*columns: str) -> pm.Model:
    data = load("kidiq")
    return _linear(data["kid_score"], [data[column] for column in columns], cauchy=True)


def scores_with_interaction(
    name: str, shift: Callable[[np.ndarray, float], np.ndarray], cauchy: bool = False
) -> pm.Model:
    """`shift` gets a predictor, and the round number that is its conventional centre."""
    data = load(name)
    school, iq = shift(data["mom_hs"], 0.5), shift(data["mom_iq"], 100)
    return _linear(data["kid_score"], [school, iq, school * iq], cauchy)


def scores_on_work() -> pm.Model:
    data = load("kidiq_with_mom_work")
    return _linear(data["kid_score"], [data["mom_work"] == k for k in (2, 3, 4)], cauchy=False)


def party(year: int) -> pm.Model:
    data = load(f"nes{year}")
    ages = [data["age_discrete"] == band for band in (2, 3, 4)]
    first, last = ("real_ideo", "race_adj"), ("educ1", "gender", "income")
    predictors = [*(data[name] for name in first), *ages, *(data[name] for name in last)]
    return _linear(data["partyid7"], predictors, cauchy=False)


def votes() -> pm.Model:
    data = load("nes_logit_data")
    with pm.Model() as model:
        logit = pm.Flat("alpha") + pm.Flat("beta") * data["income"]
        pm.Bernoulli("vote", logit_p=logit, observed=data["vote"])
    return model


def simulated() -> pm.Model:
    data = load("sblri")
    with pm.Model() as model:
        mean = data["X"] @ pm.Normal("beta", 0, 10, shape=int(data["D"]))
        pm.Normal("y", mean, pm.HalfNormal("sigma", 10), observed=data["y"])
    return model


def dogs() -> pm.Model:
    """Each shock, and each one avoided, multiplies the chance of the next by a factor."""
    shocked = load("dogs")["y"]
    shocks = np.cumsum(shocked, axis=1) - shocked
    escapes = np.arange(shocked.shape[1]) - shocks
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Uniform("a") ** shocks * pm.Uniform("b") ** escapes, observed=shocked)
    return model


def ovarian() -> pm.Model:
    """A regularised horseshoe on 1,536 genes, for 54 patients."""
    data = load("ovarian")
    genes, slab = int(data["d"]), data["slab_df"] / 2
    with pm.Model() as model:
        tau = pm.HalfStudentT("tau", nu=data["nu_global"], sigma=2 * data["scale_global"])
        scale = tau * pm.HalfStudentT("lambda", nu=data["nu_local"], sigma=1, shape=genes)
        limit = data["slab_scale"] ** 2 * pm.InverseGamma("caux", slab, slab)
        beta = pm.Normal("z", shape=genes) * scale / pt.sqrt(1 + scale**2 / limit)
        logit = pm.Normal("beta0", 0, data["scale_icept"]) + data["x"] @ beta
        pm.Bernoulli("y", logit_p=logit, observed=data["y"])
    return model


def downloads() -> pm.Model:
    """Prophet: a broken line, and seasons. These data choose a linear trend."""
    data = load("rstan_downloads")
    hinges = np.maximum(data["t"][:, None] - data["t_change"], 0)
    with pm.Model() as model:
        bends = pm.Laplace("delta", 0, data["tau"], shape=int(data["S"]))
        trend = pm.Normal("m", 0, 5) + pm.Normal("k", 0, 5) * data["t"] + hinges @ bends
        beta = pm.Normal("beta", 0, data["sigmas"])
        mean = trend * (1 + data["X"] @ (beta * data["s_m"])) + data["X"] @ (beta * data["s_a"])
        pm.Normal("y", mean, pm.HalfNormal("sigma_obs", 0.5), observed=data["y"])
    return model
