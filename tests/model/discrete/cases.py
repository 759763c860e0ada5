"""Small models with discrete variables, and their exact laws by enumeration and quadrature."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_hug.model.discrete.latents import BACKWARD, GIBBS, METROPOLIS, SUMMED

Y = np.array([-1.1, 0.3, 1.6, 0.9])


def mixture():
    x = pm.Normal("x")
    z = pm.Categorical("z", [0.2, 0.5, 0.3], shape=4)
    pm.Normal("y", pt.stack([-1, x, 2])[z], observed=Y)
    return {"z": (range(3), SUMMED)}


def occupancy():
    z = pm.Bernoulli("z", 0.4, shape=3)
    seen = np.array([[0, 1], [0, 0], [0, 0]])
    pm.Bernoulli("y", z[:, None] * pm.math.invlogit(pm.Normal("x")), observed=seen)
    return {"z": (range(2), SUMMED)}


def spike_and_slab():
    z = pm.Bernoulli("z", 0.3)
    pm.Normal("y", pm.Normal("x", 0, pt.switch(z, 1.5, 0.3)), observed=Y)
    return {"z": (range(2), SUMMED)}


def grouped_binomials():
    z = pm.Binomial("z", [2, 4], pm.math.invlogit(pm.Normal("x")))
    pm.Gamma("y", mu=1, sigma=0.5 + 0.3 * z[[0, 1, 1, 0, 1]], observed=[0.4, 1, 2, 0.8, 0.1])
    return {"z": (range(5), SUMMED)}


def change_points():
    first, second = pm.DiscreteUniform("first", 1, 3), pm.DiscreteUniform("second", -2, 11)
    day, x = np.arange(12), pm.Normal("x")
    rate = pt.switch(day < first, 1, pt.switch(day < second, 4, pt.exp(x)))
    pm.Poisson("y", rate, observed=[0, 2, 1, 5, 3, 4, 1, 4, 2, 0, 1, 1])
    return {"first": (range(1, 4), SUMMED), "second": (range(-2, 12), GIBBS)}


def markov_chain():
    z = pm.Categorical("z", [0.2, 0.5, 0.3], shape=4)
    pm.Potential("chain", pt.log(pt.as_tensor(0.1 + 0.7 * np.eye(3))[z[:-1], z[1:]]).sum())
    pm.Normal("y", pm.Normal("x") + z, observed=Y)
    return {"z": (range(3), SUMMED)}


def switching_autoregression():
    z, x = pm.Binomial("z", [1, 2, 1, 2], 0.4), pm.Normal("x")
    pm.Normal("y", x * z[1:] + (Y[:-1] - z[:-1]) / 2, observed=Y[1:])
    return {"z": (range(3), SUMMED)}


def many_states():
    z = pm.DiscreteUniform("z", -4, 5, shape=3)
    pm.Normal("y", pt.diff(z) + pm.Normal("x"), 1.5, observed=Y[:2])
    pm.Normal("first", z[0], 2, observed=1)
    return {"z": (range(-4, 6), BACKWARD)}


def ring():
    z = pm.Categorical("z", [0.1, 0.2, 0.7], shape=4)
    pm.Potential("ring", pt.eq(z, pt.roll(z, 1)) * pm.Normal("x", 1, 0.5))
    return {"z": (range(3), GIBBS)}


def indicators():
    z, design = pm.Bernoulli("z", 0.4, shape=5), np.random.default_rng(0).normal(size=(12, 5))
    pm.Normal("y", design @ (z * pm.Normal("x", 1, 0.5)), 1.5, observed=design[:, 0] + design[:, 3])
    return {"z": (range(2), GIBBS)}


def hidden_counts():
    z = pm.Poisson("z", 3, shape=2)
    pm.Binomial("y", z, pm.math.invlogit(pm.Normal("x")), observed=[7, 1])
    return {"z": (range(26), METROPOLIS)}


def other_counts():
    x = pm.Normal("x")
    a, b = pm.Geometric("a", 0.5), pm.NegativeBinomial("b", mu=pt.exp(x / 2), alpha=4)
    pm.Normal("y", a - b, observed=1.5)
    return {"a": (range(1, 22), METROPOLIS), "b": (range(22), METROPOLIS)}


def imputed():
    pm.Bernoulli("y", logit_p=pm.Normal("x"), observed=np.array([1, 1, np.nan, 0, np.nan]))
    return {"y_unobserved": (range(2), SUMMED)}


def multinomial():
    z = pm.Multinomial("z", 4, [0.2, 0.3, 0.5])
    pm.Normal("y", z + pm.Normal("x"), 1.5, observed=Y[:3])
    return {"z": (range(5), METROPOLIS)}


def fixed_total():
    z = pm.Bernoulli("z", 0.5, shape=4)
    pm.Potential("two", pt.switch(pt.eq(z.sum(), 2), 0, -np.inf))
    pm.Normal("y", z * pm.Normal("x"), observed=Y)
    return {"z": (range(2), GIBBS)}


def slices():
    z, x = pm.DiscreteUniform("z", 0, 4), pm.Normal("x")
    pm.Potential("before", -((pt.as_tensor(Y)[:z] - x) ** 2).sum() / 2)
    return {"z": (range(5), GIBBS)}


def nothing_continuous():
    z = pm.Poisson("z", 2, shape=2)
    pm.Normal("y", z.sum(), observed=6)
    return {"z": (range(16), METROPOLIS)}


def parities():
    """No change of one entry is possible, and exchanges keep each variable's total."""
    a, b = pm.Categorical("a", [0.5, 0.3, 0.2], shape=3), pm.Poisson("b", 0.3)
    pm.Potential("even", pt.switch((a.sum() + b) % 2, -np.inf, 0) - a.prod())
    pm.Normal("y", pm.Normal("x") + a.sum() - b, observed=2.0)
    return {"a": (range(3), GIBBS), "b": (range(9), METROPOLIS)}


CASES = [
    *(mixture, occupancy, spike_and_slab, grouped_binomials, change_points, markov_chain),
    *(indicators, hidden_counts, other_counts, imputed, multinomial, fixed_total),
    *(nothing_continuous, switching_autoregression, many_states, ring, parities),
]


def enumerate_law(model, supports):
    """Rows of x and the discrete entries, and their probabilities by PyMC's own log-density."""
    point, names = model.initial_point(), ["x"] * ("x" in model.named_vars) + list(supports)
    grids = {name: values for name, (values, _) in supports.items()} | {
        "x": np.arange(-5, 5.1, 0.2)
    }
    axes = [grids[name] for name in names for _ in range(point[name].size)]
    rows = np.array(list(itertools.product(*axes)))
    parts = np.split(rows, np.cumsum([point[name].size for name in names])[:-1], axis=1)
    values = [model.rvs_to_values[model[name]] for name in names]
    batches = [
        p.reshape(-1, *point[v.name].shape).astype(v.dtype)
        for p, v in zip(parts, values, strict=True)
    ]
    (lp,) = pm.pytensorf.rewrite_pregrad([model.logp()])
    lp = pytensor.graph.vectorize_graph(
        lp, dict(zip(values, map(pt.as_tensor, batches), strict=True))
    )
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(pm.pytensorf.compile([], lp, mode="FAST_COMPILE")(), nan=-np.inf)
    weights = np.exp(logs - logs.max())
    return names, rows, weights / weights.sum()
