"""A map has the necks that the model has, as deep as floats go, and no others."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_hug import HugHop, diagnose
from pymc_hug.reparam.tape.machine import Machine
from pymc_hug.reparam.transform import pull_back
from tests.helpers import assert_shares, sample_in_threads, target_of

SCALES = {
    "maximum": lambda s: pt.maximum(s, 0.05),
    "minimum": lambda s: pt.minimum(s, 0.3),
    "clip": lambda s: pt.clip(s, 0.1, 1.0),
    "switch": lambda s: pt.switch((s > 0.2) & (s <= 1), s, 0.2 + s**3),
    "odd power": lambda s: 1.5 + (pt.tanh(s - 1)) ** 3,
    "probit": lambda s: pm.math.invprobit(pt.log(s)),
    "largest": lambda s: pt.stack([s, s**2, 0.1]).max(),
    "others": lambda s: pt.log1p(s) + pt.expm1(s) * pt.arctan(s) + abs(s - 1) / pt.cosh(s),
}
MEANS = {
    "bounded": lambda: pm.Uniform("mu", -10, 20),
    "positive": lambda: pm.HalfNormal("mu", 3),
    "non-linear": lambda: pt.tanh(pm.Normal("mu")) * np.arange(8),
    "product": lambda: pm.Normal("a") * pm.Normal("b", shape=8),
    "simplex": lambda: pm.Dirichlet("mu", np.ones(8)),
    "regression": lambda: 3 + pm.Normal("a", 0, 5) + pm.Normal("b") * np.linspace(-1, 2, 8),
    "nested": lambda: pm.Normal("b", pm.Normal("a"), pm.HalfNormal("s"), shape=2)[[0, 1] * 4],
}


def graph_map(model):
    """Exact draws of a prior, and the map that its graph gives."""
    density = target_of(HugHop(model=model))
    free = [
        transform.forward(rv, *rv.owner.inputs)
        if (transform := model.rvs_to_transforms[rv])
        else rv
        for rv in model.free_RVs
    ]
    x = pm.draw(pt.concatenate([rv.ravel() for rv in free]), 500, random_seed=1)
    gradients = np.array([density.evaluate(row)[1:] for row in x])
    return density, x, density.facts.hierarchy().bijectors(x, gradients, 1e6)


def rounded(bijector, x):
    return Machine(bijector.inverse, bijector.constants, bijector.d)(x)[:, 1:]


@pytest.mark.parametrize("scale", SCALES)
def test_a_function_of_a_scale_is_read_exactly(scale):
    with pm.Model() as model:
        pm.Normal("x", 0, sigma := SCALES[scale](s := pm.HalfNormal("s")), shape=3)
    _, x, (bijector,) = graph_map(model)
    sigmas = [[sigma.eval({s: value})] for value in np.exp(x[:, 0])]
    np.testing.assert_allclose(rounded(bijector, x)[:, 1:], x[:, 1:] / sigmas, rtol=1e-7)


@pytest.mark.parametrize("shape", [(), (6,)])
def test_a_parent_may_set_both_the_mean_and_the_scale(shape):
    with pm.Model() as model:
        parent = pm.Cauchy("parent", 1, 0.3)
        pm.Normal("x", parent, pt.sqrt(0.1 + parent**2), shape=shape)
    _, x, (bijector,) = graph_map(model)
    expected = (x[:, 1:] - x[:, :1]) / np.sqrt(0.1 + x[:, :1] ** 2)
    np.testing.assert_allclose(rounded(bijector, x)[:, 1:], expected, rtol=1e-6, atol=1e-9)


def test_an_op_with_no_rule_makes_no_neck():
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        pm.Normal("x", 0, s * pt.gamma(s), shape=3)  # which tends to one, not to zero
    assert graph_map(model)[2] == []


@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.mostly_long(3)
def test_a_neck_is_round_at_any_depth_whatever_the_mean(mean):
    with pm.Model() as model:
        pm.Normal("x", MEANS[mean](), pm.LogNormal("tau"), shape=8)
    density, x, (bijector,) = graph_map(model)
    u = rounded(bijector, x[:20]).copy()
    before = pull_back(bijector, x[:20], np.array([density.evaluate(row) for row in x[:20]]))[1]
    density = density.bind(bijector=bijector)
    # A mean whose coefficients vary has no residual, and rounding stops its map sooner.
    for depth in (-8, -12 if mean == "product" else -22):
        shift, u[:, -9] = (x[:20, -9] ** 2 - depth**2) / 2, depth
        after = np.array([density.evaluate(row)[0] for row in u])
        np.testing.assert_allclose(after, before[:, 0] + shift, atol=1e-3)


def test_a_scale_with_a_neck_of_its_own():
    with pm.Model():
        pm.Normal("z", 0, pm.LogNormal("y", 0, pm.HalfNormal("x"), shape=6))
        idata = sample_in_threads(None, draws=2500)
    assert_shares(stats.halfnorm.cdf(idata.posterior["x"]))


def test_a_very_deep_neck_under_data():
    y = np.array([9.0, -4, 12, 1, -7, 3, 15, -2])
    with pm.Model():
        x = pm.Normal("x", pm.Normal("mu", 0, 5), pm.Gamma("tau", 0.2, 0.2), shape=8)
        pm.Normal("y", x, 10, observed=y)
        tau = sample_in_threads(None, draws=2500).posterior["tau"].values
    grid = stats.gamma.ppf((np.arange(5000) + 0.5) / 5000, 0.2, scale=5)
    mu = stats.norm.ppf((np.arange(100) + 0.5) / 100, scale=5)[:, None, None]
    mass = np.cumsum(stats.norm.pdf(y, mu, np.hypot(10, grid)[:, None]).prod(-1).sum(0))
    assert_shares(np.interp(tau, grid, mass / mass[-1]), levels=[0.01, 0.05, 0.5])


def test_a_neck_that_is_too_deep_for_a_float_is_flagged():
    with pm.Model():
        pm.Normal("x", pm.Normal("mu", 5), pm.LogNormal("tau", -30, 5), shape=8)
        idata = sample_in_threads(None)
    assert not diagnose(idata).ok


def test_float32_far_from_zero():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Normal("x", pm.Normal("mu", 1e4, 1), pm.HalfNormal("tau", 1), shape=8)
        idata = sample_in_threads(None, draws=2500)
    assert_shares(stats.halfnorm.cdf(idata.posterior["tau"]))


def test_no_series_is_interpreted_for_a_censored_gamma(monkeypatch):
    with pm.Model() as model:
        rate = pt.exp(pm.Normal("level", pm.Normal("mu"), pm.HalfNormal("tau"), shape=2))
        life = pm.Gamma.dist(pm.LogNormal("shape", 1, 0.5), rate[[0, 1, 1]])
        pm.Censored("y", life, lower=None, upper=4.5, observed=[1.0, 4.5, 3.0])
    density = target_of(HugHop(model=model))
    x = np.random.default_rng(0).normal(0, 0.3, (30, 5))
    gradients = np.array([density.evaluate(row)[1:] for row in x])
    monkeypatch.setattr(pytensor.scalar.loop.ScalarLoop, "perform", None)
    assert density.facts.hierarchy().bijectors(x, gradients, 1e6)[0].changed().sum() >= 2


LOCATION_AND_SCALE = {
    "Normal": ("mu", "sigma", {}),
    "LogNormal": ("mu", "sigma", {}),
    "StudentT": ("mu", "sigma", {"nu": 5}),
    "SkewNormal": ("mu", "sigma", {"alpha": 2}),
    "Laplace": ("mu", "b", {}),
    "Logistic": ("mu", "s", {}),
    "Gumbel": ("mu", "beta", {}),
    "Cauchy": ("alpha", "beta", {}),
}


@pytest.mark.parametrize("family", LOCATION_AND_SCALE)
def test_a_family_with_a_location_and_a_scale_is_covered(family):
    location, scale, rest = LOCATION_AND_SCALE[family]
    with pm.Model():
        given = {location: pm.Normal("m"), scale: pm.Exponential("s", 1)}
        getattr(pm, family)("x", **given, **rest, shape=4)
        facts = HugHop().sampler.density
    assert list(facts.dependent) == [False] * 2 + [True] * 4
    assert facts.hierarchy().covered()[2:].all()


def test_a_large_matrix_product_is_read_in_little_memory():
    n, k, m = 20_000, 30, 40
    with pm.Model() as model:
        weights = pm.Normal("weights", 0, pm.HalfNormal("scale"), shape=(k, m))
        data = np.random.default_rng(0).normal(size=(n, k))
        pm.Poisson("y", pt.exp(data @ weights), observed=np.ones((n, m)))
    density = HugHop(model=model).sampler.density
    tracemalloc.start()
    covered = density.hierarchy().covered()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert covered.sum() == k * m
    assert peak < 8 * n * k * m
