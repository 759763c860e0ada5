"""The models of the samples of formats 3 and 4. They must not change."""

import numpy as np
import pymc as pm


def free():
    with pm.Model() as model:
        pm.Normal("z", 0, pm.math.exp(pm.Normal("x", 0, 3) / 2), shape=2)
        pm.Poisson("count", 4)
    return model


def thin():
    with pm.Model() as model:
        pm.Normal("y", (pm.Normal("x", shape=2) ** 2).sum(), 0.01, observed=np.ones(3))
    return model


def regimes():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=3)
        pm.Potential("chain", pm.math.eq(z[1:], z[:-1]).sum())
        pm.Normal("x", z[0])
    return model


def wells():
    with pm.Model() as model:
        pm.NormalMixture("x", [0.75, 0.25], [-10, 10], 1)
    return model
