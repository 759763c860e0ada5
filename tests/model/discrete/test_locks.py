"""Discrete values that a chain cannot reach get a finding, and those that the data fix do not."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_hug import HugHop, diagnose
from pymc_hug.adaptation.visits import Visits
from tests import enumerated, oracle
from tests.helpers import LIMIT, sample, sample_in_threads

pytestmark = pytest.mark.filterwarnings("ignore:A HugHop chain")


def findings(idata):
    return [finding.name for finding in diagnose(idata).findings]


# Each builds a model, and returns an event with its exact probability.


def effect_or_none():
    """The log Bayes factor for an effect is 50."""
    rng = np.random.default_rng(5)
    design = rng.normal(size=(400, 3))
    mean = pt.switch(pm.Bernoulli("k", 0.5), design @ pm.Normal("b", 0, 100, shape=3), 0)
    pm.Normal("y", mean, observed=design @ [0.4, 0.32, 0.3] + rng.normal(size=400))
    return (lambda p: p["k"]), 1.0


def spike_for_a_group():
    y = np.random.default_rng(1).normal(size=12)
    odds = (stats.norm.logpdf(y, 0, 2**0.5) - stats.norm.logpdf(y, 0, np.hypot(1, 0.05))).sum()
    width = pt.switch(pm.Bernoulli("z", 0.5), 1.0, 0.05)
    pm.Normal("y", pm.Normal("b", 0, width, shape=12), observed=y)
    return (lambda p: p["z"]), special.expit(odds)


def many_narrow_spikes():
    """All of them together have no mass to speak of, but each alone has."""
    pm.Normal("b", 0, pt.switch(pm.Bernoulli("z", 0.8, shape=40), 1.0, 1e-7))
    return (lambda p: p["z"]), 0.8


def one_of_five_models():
    pm.Normal(
        "b", 0, pt.as_tensor([1, 1, 1, 1e-3, 1.0])[pm.Categorical("k", np.ones(5) / 5)], shape=6
    )
    return (lambda p: p["k"] == 3), 0.2


def observed_sum():
    pm.Normal("y", pm.Poisson("a", 6) + pm.Poisson("b", 4), 0.1, observed=10)
    return (lambda p: p["a"] == 6), stats.binom.pmf(6, 10, 0.6)


def rare_causes():
    prior = 1 - 0.96**30
    ill = pm.Bernoulli("ill", pt.minimum(pm.Bernoulli("cause", 0.04, shape=30).sum(), 1))
    pm.Bernoulli("y", pt.switch(ill, 0.02, 0.5), observed=1)
    return (lambda p: p["ill"]), prior * 0.02 / (prior * 0.02 + (1 - prior) * 0.5)


def rare_regime():
    """The forward-backward recursion puts step 110 in the regime with probability 1.000."""
    t, moves = np.arange(200), np.log([[0.9999, 0.0001], [0.0001, 0.9999]])
    z = pm.Categorical("z", [0.5, 0.5], shape=200)
    pm.Potential("chain", pt.as_tensor(moves)[z[:-1], z[1:]])
    pm.Normal("y", z, observed=np.random.default_rng(0).normal((t >= 80) & (t < 140)))
    return (lambda p: p["z"][..., 110]), 1.0


def imputed_zero():
    rng = np.random.default_rng(6)
    y = np.append(np.nan, (rng.poisson(2000, 60) * (rng.random(60) < 0.7))[1:])
    with warnings.catch_warnings(action="ignore"):
        pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), pm.Gamma("mu", 2, 0.001), observed=y)
    return (lambda p: p["y_unobserved"] == 0), ((y == 0).sum() + 1) / 61


def table_with_fixed_margins():
    z = pm.Bernoulli("z", 0.5, shape=(4, 4), initval=np.eye(4, dtype=int))
    fits = pt.eq(z.sum(0), 1).all() & pt.eq(z.sum(1), 1).all()
    pm.Potential("margins", pt.switch(fits, 0, -np.inf))
    return (lambda p: p["z"][..., 0, 0]), 0.25


def hard_wall_on_a_continuous_variable():
    z, x = pm.Bernoulli("z", 0.5), pm.Normal("x", 10, 20, initval=20)
    pm.Potential("near", pt.switch(abs(x - 20 * z) < 2, 0, -np.inf))
    return (lambda p: p["z"]), 0.5


def parity_that_a_latent_holds():
    """Exchanges take each entry through all its values, and never change the parity."""
    z = pm.Bernoulli("z", 0.5, shape=6)
    pm.Normal("x", 12.0 * (z.sum() % 2))
    return (lambda p: p["x"] > 6), 0.5


def quick(*cases):
    return [
        pytest.param(case, marks=[] if i < 3 else pytest.mark.long) for i, case in enumerate(cases)
    ]


LOCKS = quick(
    *(spike_for_a_group, rare_causes, observed_sum, effect_or_none, many_narrow_spikes),
    *(one_of_five_models, rare_regime, imputed_zero, table_with_fixed_margins),
    *(hard_wall_on_a_continuous_variable, parity_that_a_latent_holds),
)


def assert_right_or_named(idata, event, truth):
    allowed = 0.01 + LIMIT * np.sqrt(truth * (1 - truth) / 400)
    is_right = abs(float(event(idata.posterior).mean()) - truth) < allowed
    assert is_right or findings(idata)[0] in ("locked", "other_mode")


@pytest.mark.parametrize("case", LOCKS)
def test_the_mass_is_right_or_the_first_finding_says_why_not(case):
    with pm.Model():
        event, truth = case()
        assert_right_or_named(sample_in_threads(None, modes="local"), event, truth)


@pytest.mark.parametrize("case", [each.values[0] for each in LOCKS])
@pytest.mark.long
def test_by_default_it_is_right_unless_the_modes_are_too_many_or_have_walls(case):
    with pm.Model():
        event, truth = case()
        idata = sample_in_threads(None)
    assert_right_or_named(idata, event, truth)
    if case not in (
        many_narrow_spikes,
        table_with_fixed_margins,
        hard_wall_on_a_continuous_variable,
    ):
        assert findings(idata) == []


@pytest.mark.long
@pytest.mark.parametrize("case", [effect_or_none, spike_for_a_group, rare_causes, imputed_zero])
def test_so_it_is_for_one_chain_of_the_step(case):
    with pm.Model():
        event, truth = case()
        assert_right_or_named(sample(HugHop(discrete=True), chains=1, tune=1000), event, truth)


def clear_clusters():
    y = np.random.default_rng(0).normal(np.repeat([-6, 0, 6], 30))
    centres = pm.Normal("centres", [-6, 0, 6], 1)
    pm.Normal("y", centres[pm.Categorical("z", np.ones(3) / 3, shape=90)], observed=y)


def sharp_change_point():
    rate, day = pm.Exponential("rate", 0.1, shape=2), np.arange(60)
    counts = np.random.default_rng(0).poisson(np.where(day < 25, 40, 3))
    pm.Poisson("y", pt.switch(day < pm.DiscreteUniform("k", 1, 59), *rate), observed=counts)


def sites_that_were_all_seen():
    z = pm.Bernoulli("z", pm.Beta("psi", 2, 2), shape=20)
    pm.Binomial("y", 5, z * pm.Beta("p", 2, 2), observed=np.arange(20) % 4 + 1)


def strong_effects():
    width = pt.switch(pm.Bernoulli("z", 0.5, shape=8), 5.0, 0.3)
    pm.Normal("y", pm.Normal("b", 0, width), 0.5, observed=[9, -8, 7, 0, 0.2, -0.4, 0.1, 1])


@pytest.mark.parametrize(
    "build", [clear_clusters, sharp_change_point, sites_that_were_all_seen, strong_effects]
)
@pytest.mark.mostly_long(4)
def test_values_that_the_data_rule_out_are_no_finding(build):
    with pm.Model():
        build()
        assert findings(sample_in_threads(None)) == []


def test_chains_start_at_different_values_unless_the_user_has_chosen_them():
    with pm.Model():
        observed_sum()
        step = HugHop(discrete=True)
        options = {"chains": 8, "tune": 1, "draws": 1, "discard_tuned_samples": False}
        first, given = (
            sample_in_threads(step, initvals=start, **options).warmup_posterior["a"]
            for start in (None, {"a": 3, "b": 7})
        )
    assert np.ptp(first.values) > 0
    assert (given == 3).all()


def test_pilots_keep_within_max_evals_and_are_counted():
    with pm.Model():
        spike_for_a_group()
        idata = sample_in_threads(
            HugHop(discrete=True, max_evals=90), discard_tuned_samples=False, modes="local"
        )
    assert "locked" in findings(idata)
    assert idata.warmup_sample_stats["n_steps"].max() <= 90


@pytest.mark.long
@pytest.mark.parametrize(
    "seed",
    [400017, 400037, 400047, 400041],
    ids=["a spike whose ℓ dips", "a parity", "a parity of two variables", "one start in hundreds"],
)
def test_models_on_which_all_chains_agreed_on_a_part(seed):
    model, _, exact = enumerated.model_and_draws(seed)
    assert oracle.verdict(sample_in_threads(None, seed, model=model), model, exact)[0]


def test_visits_know_each_value_in_a_narrow_range():
    rng = np.random.default_rng(0)
    z = rng.integers(-20, 30, (12, 50)).astype(float)
    first, second = (
        Visits.of(part, part[:, :0], part[:, 0], np.empty(0)) for part in (z[:5], z[5:])
    )
    visits = first.joined(second)
    for value in range(-25, 35):
        found = visits.include(np.arange(50), np.full(50, float(value)))
        np.testing.assert_array_equal(found, (z == value).any(axis=0))
