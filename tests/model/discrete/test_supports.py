"""The values that a discrete variable may take, its start, and checks that are deep in a term."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_hug import HugHop, diagnose
from tests.helpers import PythonOp, assert_mean, sample_in_threads
from tests.model.discrete.test_locks import findings

pytestmark = pytest.mark.filterwarnings("ignore:Numba cannot compile")


@pytest.mark.parametrize(
    ("law", "lower", "upper"),
    [
        (lambda: pm.Categorical("z", np.ones(3) / 3, shape=6), 0, 2),
        (lambda: pm.Binomial("z", [1, 4, 900], 0.5), 0, np.array([1, 4, 900])),
        (lambda: pm.Multinomial("z", 3, np.ones(4) / 4), 0, 3),
        (lambda: pm.Geometric("z", 0.5, shape=5), 1, np.inf),
        (lambda: pm.Truncated("z", pm.Poisson.dist(3), 2, 40, shape=5), 2, 40),
    ],
    ids=["labels", "unlike bounds", "fixed total", "half a line", "truncated"],
)
@pytest.mark.mostly_long(3)
def test_no_value_outside_the_support_is_evaluated(law, lower, upper):
    seen = []
    with pm.Model():
        spy = PythonOp(lambda z: seen.append(z.copy()) or z * 0)
        pm.Potential("p", spy(law().astype("float64")).sum())
        sample_in_threads(None, draws=20, tune=150, chains=1)
    assert len(seen) > 1000
    assert ((np.array(seen) >= lower) & (np.array(seen) <= upper)).all()


@pytest.mark.long
def test_one_hot_labels():
    y = np.random.default_rng(0).normal(np.repeat([-3, 0, 3], 4))
    with pm.Model():
        labels = pt.extra_ops.to_one_hot(pm.Categorical("z", np.ones(3) / 3, shape=12), 3)
        pm.Normal("y", labels @ np.array([-3.0, 0, 3]), observed=y)
        idata = sample_in_threads(None)
    weights = stats.norm.pdf(y[:, None], [-3, 0, 3])
    assert_mean(
        idata.posterior["z"].sum(dim="z_dim_0"), (weights @ np.arange(3) / weights.sum(1)).sum()
    )
    assert diagnose(idata).summary["failed_evaluations"] == 0


def test_a_users_own_density_is_not_bounded_by_the_graph_that_draws_it():
    def dist(size):
        return pm.Binomial.dist(pm.Poisson.dist(4), 0.5, size=size)

    with pm.Model():
        pm.CustomDist("z", dist=dist, logp=lambda z: pm.logp(pm.Poisson.dist(2), z))
        assert HugHop(discrete=True).sampler.density.routes == {"z": "Metropolis"}


def test_a_boolean_latent():
    with pm.Model():
        pm.CustomDist("z", pm.Normal("x"), dist=lambda x, size: pm.Normal.dist(x, 1, size=size) > 1)
        assert_mean(sample_in_threads(None).posterior["z"], stats.norm.sf(1, 0, 2**0.5))


def test_values_that_a_double_cannot_hold_are_refused_by_name():
    with pm.Model():
        pm.DiscreteUniform("k", 2**53 + 1, 2**53 + 5)
        with pytest.raises(ValueError, match=r"'k' starts at 2\*\*53"):
            sample_in_threads(None)


def test_a_repair_does_not_overshoot():
    rng = np.random.default_rng(1)
    depth = rng.uniform(0.2, 4, 50)
    y = rng.binomial(rng.poisson(25, 50), np.exp(-1 / depth))
    with pm.Model() as model:
        total = pm.Poisson("total", pt.exp(pm.Normal("level", 2, 3)), shape=50)
        pm.Binomial("y", total, pt.exp(-pt.exp(pm.Normal("a", 0, 2)) / depth), observed=y)
        sampler, point = HugHop(discrete=True).sampler, model.initial_point()
    for _ in range(10):
        start = sampler.start(sampler.target(point), point, rng, True).chain.position.discrete[0]
        assert (start >= y).all()
        assert start.max() < 3 * y.max()


def test_a_check_that_pymc_makes_for_all_entries_at_once_is_not_passed_over():
    with pm.Model():
        z, y = pm.Categorical("z", [0.2, 0.5, 0.3], shape=3), np.array([-0.7, 0.4, 1.6])
        pm.Potential("p", pt.switch(z > 0, pm.logp(pm.Normal.dist(pm.Normal("x"), z), y), -1.5))
        idata = sample_in_threads(None)
    assert np.isfinite(idata.sample_stats["lp"]).all()
    assert findings(idata) == ["failures"]


@pytest.mark.parametrize("n", [3, 5], ids=["as many as the categories", "more"])
@pytest.mark.parametrize("own_labels", [False, True])
def test_weighted_categorical_terms(n, own_labels):
    table = np.array([[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]])
    weights, seen = np.array([1, 2, 0.5, 0.1, 1])[:n], np.array([0, 2, 2, 1, 0])[:n]
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=n if own_labels else ())
        pm.Potential("p", weights * pm.logp(pm.Categorical.dist(pt.as_tensor(table)[z]), seen))
        idata = sample_in_threads(HugHop(discrete=True))
    odds = (table[1, seen] / table[0, seen]) ** weights
    odds = odds if own_labels else odds.prod()
    assert_mean(idata.posterior["z"], odds / (1 + odds))
    assert idata.posterior["z"].attrs["sampled_by"] == "summed out"


def test_an_index_in_a_branch_that_is_not_taken_may_be_out_of_range():
    with pm.Model():
        k, bonus = pm.Poisson("k", 2), pt.as_tensor([1.0, 0.5])
        pm.Potential("p", pytensor.ifelse(k < 2, bonus[k], pt.zeros(())))
        idata = sample_in_threads(None)
    weights = stats.poisson.pmf(values := np.arange(40), 2) * np.exp([1.0, 0.5, *[0] * 38])
    assert_mean(idata.posterior["k"], np.average(values, weights=weights))
    assert findings(idata) == []


def test_a_truncated_count_whose_rate_overflows_far_out_is_no_finding():
    with pm.Model():
        pm.Truncated("k", pm.Poisson.dist(pt.exp(pm.Normal("x"))), upper=5, shape=4)
        idata = sample_in_threads(None)
    assert_mean(idata.posterior["x"] ** 2, 1)
    assert findings(idata) == []
