"""Varying effects, and models of item response."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks.targets import load


def bird_counts() -> pm.Model:
    data = load("GLMM_data")
    with pm.Model() as model:
        centre, spread = pm.Normal("mu_alpha", 0, 10), pm.Uniform("sd_alpha", 0, 5)
        site = pm.Normal("alpha", centre, spread, shape=int(data["nsite"]))
        pm.Poisson("obs", pt.exp(site[data["obssite"] - 1]), observed=data["obs"])
    return model


def losses() -> pm.Model:
    """Insurance claims that grow along a Weibull curve, which these data choose."""
    data = load("loss_curves")
    cohort, age = data["cohort_id"] - 1, data["t_value"][data["t_idx"] - 1]
    premium = data["premium"][cohort]
    with pm.Model() as model:
        centre, spread = pm.Normal("mu_LR", 0, 0.5), pm.LogNormal("sd_LR", 0, 0.5)
        ratio = pm.LogNormal("LR", centre, spread, shape=int(data["n_cohort"]))
        shape, scale = pm.LogNormal("omega", 0, 0.5), pm.LogNormal("theta", 0, 0.5)
        mean = ratio[cohort] * premium * (1 - pt.exp(-((age / scale) ** shape)))
        pm.Normal("loss", mean, pm.LogNormal("loss_sd", 0, 0.7) * premium, observed=data["loss"])
    return model


def bones() -> pm.Model:
    """Children's ages from graded indicators, some of which are missing."""
    data = load("bones_data")
    with pm.Model() as model:
        age = pm.Normal("theta", 0, 36, shape=int(data["nChild"]))
        for grades in np.unique(data["ncat"]):
            child, item = np.nonzero((data["grade"] > 0) & (data["ncat"] == grades))
            slope, cuts = data["delta"][item], data["gamma"][item, : grades - 1]
            pm.OrderedLogistic(
                f"grade of {grades}",
                slope * age[child],
                slope[:, None] * cuts,
                compute_p=False,
                observed=data["grade"][child, item] - 1,
            )
    return model


def law_school() -> pm.Model:
    """Rasch's model."""
    data = load("lsat_data")
    answers = np.repeat(data["response"], np.diff(data["culm"], prepend=0), axis=0)
    with pm.Model() as model:
        ability = pm.HalfNormal("beta", 100) * pm.Normal("theta", shape=len(answers))
        difficulty = pm.Normal("alpha", 0, 100, shape=int(data["T"]))
        pm.Bernoulli("r", logit_p=ability[:, None] - difficulty, observed=answers)
    return model


def aptitude() -> pm.Model:
    """An item's log slope and difficulty are correlated."""
    data = load("sat")
    item, person = data["ii"] - 1, data["jj"] - 1
    with pm.Model() as model:
        spreads = pm.Exponential.dist(0.1, shape=2)
        factor = pm.LKJCholeskyCov("factor", n=2, eta=4, sd_dist=spreads, compute_corr=True)[0]
        xi = pm.MvNormal("xi", pm.Normal("mu", 0, [1, 5]), chol=factor, shape=(int(data["I"]), 2))
        ability = pm.Normal("theta", shape=int(data["J"]))
        logit = pt.exp(xi[item, 0]) * (ability[person] - xi[item, 1])
        pm.Bernoulli("y", logit_p=logit, observed=data["y"])
    return model


def attitudes() -> pm.Model:
    """A generalised rating scale. The only covariate of these data is the intercept."""
    data = load("science_irt")
    item, person, items = data["ii"] - 1, data["jj"] - 1, int(data["I"])
    with pm.Model() as model:
        centre = pm.StudentT("lambda_adj", nu=3, mu=0, sigma=1)
        attitude = pm.Normal("theta", centre, 1, shape=int(data["J"]))
        slope = pm.LogNormal("alpha", 1, 1, shape=items)
        level = pm.ZeroSumNormal("beta", 3, shape=items)
        steps = pm.ZeroSumNormal("kappa", 3, shape=int(data["y"].max()))
        gains = (slope[item] * attitude[person] - level[item])[:, None] - steps
        logits = pt.concatenate([np.zeros((len(item), 1)), pt.cumsum(gains, axis=1)], axis=1)
        pm.Categorical("y", logit_p=logits, observed=data["y"])
    return model
