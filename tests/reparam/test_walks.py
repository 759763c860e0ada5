"""Walks that are written as running sums get the bijector of their centred form."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, special

from pymc_hug import HugHop, diagnose
from pymc_hug.reparam.transform import Transform, pull_back
from tests.helpers import assert_shares, sample_in_threads, target_of

N = 40


def steps(name="z", shape=N):
    return pm.Normal(name, shape=shape)


def scale(name="s"):
    return pm.HalfNormal(name)


def from_zero(x):
    return pt.cumsum(pt.concatenate([[0.0], x]))


FORMS = {
    "scaled steps": lambda: pt.cumsum(scale() * steps()),
    "a scaled sum": lambda: 1 + scale() * pt.cumsum(steps()),
    "twice": lambda: pt.cumsum(pm.Normal("drift") + pt.cumsum(scale() * steps())),
    "twice from zero": lambda: from_zero(from_zero(0.3 * scale() * steps())),
    "a level and a slope": lambda: pt.cumsum(
        pt.cumsum(scale() * steps()) + scale("t") * steps("w")
    ),
    "down columns": lambda: pt.cumsum(pm.HalfNormal("s", shape=3) * steps(shape=(N, 3)), axis=0),
    "a trend and a season": lambda: (
        pt.cumsum(scale() * steps()) + pt.cumsum(scale("t") * steps("w", N // 2)).repeat(2)
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.mostly_long(3)
def test_given_the_scales_the_rest_are_standard_normal(form):
    rng = np.random.default_rng(0)
    with pm.Model():
        mean = FORMS[form]()
        pm.Normal("y", mean, 0.1, observed=rng.normal(size=mean.shape.eval()))
        target = target_of(HugHop())
    hierarchy, x = target.facts.hierarchy(), rng.normal(0, 0.5, (9, target.facts.owners.size))
    values = np.array([target.evaluate(row) for row in x])
    bijector = hierarchy.bijectors(x, values[:, 1:], 50 * x.shape[1])[0]
    u, pulled = pull_back(bijector, x, values)
    free = ~hierarchy.scales
    assert free.sum() >= N
    np.testing.assert_allclose(pulled[:, 1:][:, free], -u[:, free], rtol=1e-5, atol=1e-5)
    # Its determinant is that of its Jacobian, also where a scale is under its floor.
    forward = Transform(bijector).to_model
    for point in (u[0], np.where(free, u[0], -9.0) / 100**free):
        shifts = np.eye(u.shape[1])[free]
        images, logs = forward(np.vstack([point, point + shifts]), np.zeros(1 + free.sum()))
        assert -logs[0] == pytest.approx(np.linalg.slogdet((images[1:] - images[0])[:, free])[1])
        np.testing.assert_allclose(Transform(bijector).from_model(images[0]), point, atol=1e-5)


def levels(order, truth, n=300):
    """The exact distribution function of the scale at each of its draws, and the result."""
    rng = np.random.default_rng(0)
    sums = np.linalg.matrix_power(np.tri(n), order) / n ** (order - 1)
    y = rng.normal(truth * sums @ rng.normal(size=n), 0.5)
    with pm.Model():
        path = scale() * steps(shape=n) / n ** (order - 1)
        for _ in range(order):
            path = pt.cumsum(path)
        pm.Normal("y", pm.Normal("level") + path, 0.5, observed=y)
        idata = sample_in_threads(None, draws=2500)
    stretch, vectors = linalg.eigh(sums @ sums.T, 1 + 0.25 * np.eye(n))
    grid = np.linspace(-20, 2, 8000)
    variances = 1 + np.exp(2 * grid)[:, None] * stretch
    logs = -(np.log(variances) + (y @ vectors) ** 2 / variances).sum(axis=1) / 2
    weights = special.softmax(logs + grid - np.exp(2 * grid) / 2)
    return np.interp(np.log(idata.posterior["s"]), grid, weights.cumsum() - weights / 2), idata


@pytest.mark.parametrize(("order", "truth"), [(1, 0.0), (1, 0.3), (2, 0.0), (2, 1.0)])
@pytest.mark.mostly_long(4)
def test_both_tails_of_the_scale(order, truth):
    uniform, idata = levels(order, truth)
    assert_shares(uniform)
    assert_shares(1 - uniform)
    # In the neck of a twice-summed walk, Hugs may fail often enough in the far tail to be reported.
    expected = {"funnel"} if (order, truth) == (2, 0) else set()
    assert {finding.name for finding in diagnose(idata).findings} <= expected
    assert idata.sample_stats["n_steps"].mean() < 30
