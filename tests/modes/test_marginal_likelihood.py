"""`log_marginal_likelihood`, against exact values."""

import pickle

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import signal, stats

from pymc_hug import HugHop, ManifoldHug, log_marginal_likelihood
from pymc_hug.model.prior_mass import prior_mass
from pymc_hug.modes.bridge import bridge
from tests.compiler.test_against_pymc import CONTINUOUS, COUNTS
from tests.evidences import EVIDENCES
from tests.helpers import LIMIT, sample, sample_in_threads

pytestmark = pytest.mark.filterwarnings("ignore:A HugHop chain", "ignore:Numba cannot compile")


def assert_evidence(idata, exact, **options):
    found = log_marginal_likelihood(idata, random_seed=1, **options)
    assert found.reliable, found
    assert abs(found.estimate - exact) < LIMIT * found.standard_error
    assert found.standard_error < 0.025


@pytest.mark.parametrize("name", EVIDENCES)
@pytest.mark.mostly_long(3)
def test_the_estimate_is_within_its_error_of_the_exact_value(name):
    with pm.Model():
        exact = EVIDENCES[name]()
        assert_evidence(sample_in_threads(None), exact)


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_intervals_cover_at_their_rate_however_the_chains_are_correlated(correlation):
    """The density is e³ times a standard normal's, and the proposal is shifted and wider."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        noise = rng.normal(size=(4, 700)) * np.sqrt(1 - correlation**2)
        draws = signal.lfilter([1], [1, -correlation], noise)[:, 200:], rng.normal(1, 1.3, 1000)
        found = bridge(*(3 - x**2 / 2 + ((x - 1) / 1.3) ** 2 / 2 + np.log(1.3) for x in draws))
        covered.append(abs(found.log_mass - 3) < 1.96 * found.standard_error)
    assert abs(np.mean(covered) - 0.95) < LIMIT * np.sqrt(0.95 * 0.05 / 400)


@pytest.mark.parametrize("name", [*CONTINUOUS, *COUNTS])
@pytest.mark.long
def test_each_stock_prior_that_is_taken_to_have_mass_one_has_it(name):
    arguments = (CONTINUOUS | COUNTS)[name](*map(pt.as_tensor, np.array([0.3, 1.3, 2.2])))
    with pm.Model() as model:
        getattr(pm, name)("x", **{key: v for key, v in arguments.items() if key != "observed"})
        if "Flat" in name:
            with pytest.raises(ValueError, match="prior of 'x' is improper"):
                prior_mass(model)
        elif prior_mass(model).unknown:
            assert any(kind in name for kind in ("CAR", "Censored", "Hurdle", "LKJ", "Wish"))
        else:
            found = log_marginal_likelihood(sample_in_threads(None), random_seed=1)
            assert abs(found.estimate) < LIMIT * found.standard_error < 0.2


PATH = np.eye(4, k=1, dtype=int) + np.eye(4, k=-1, dtype=int)
IN_ORDER = {"transform": transforms.ordered, "initval": [0.2, 0.5, 0.7], "shape": 3}
# Priors whose mass is not one as PyMC writes them, and whether that must be measured.
SHORT_PRIORS = {
    "ordered, unlike": (lambda: pm.Normal("x", [-1, 0, 0.5], **IN_ORDER), True),
    "ordered, with a parent": (lambda: pm.Normal("x", pm.Normal("m"), **IN_ORDER), False),
    "ordered and positive": (lambda: pm.Gamma("x", 2, 1, **IN_ORDER), False),
    "ordered in rows": (
        lambda: pm.Logistic(
            "x", 2, 2, **IN_ORDER | {"shape": (2, 3), "initval": [[0.2, 0.5, 0.7]] * 2}
        ),
        False,
    ),
    "log": (lambda: pm.Normal("x", 1, transform=transforms.log, initval=1), True),
    "interval": (lambda: pm.Normal("x", transform=transforms.Interval(0.5, 2), initval=1), True),
    "zero sum": (
        lambda: pm.Normal("x", shape=3, transform=transforms.ZeroSumTransform([-1])),
        True,
    ),
    "a user's": (lambda: pm.CustomDist("x", logp=lambda x: 2 - x**4), True),
    "CAR": (lambda: pm.CAR("x", np.zeros(4), PATH, 0.7, pm.Gamma("tau", 4, 4)), True),
    "ICAR": (lambda: pm.ICAR("x", PATH), True),
    "LKJ": (lambda: pm.LKJCholeskyCov("x", n=3, eta=2, sd_dist=pm.Gamma.dist(3, 3)), True),
}


@pytest.mark.parametrize("name", SHORT_PRIORS)
@pytest.mark.mostly_long(6)
def test_the_prior_is_scaled_to_have_mass_one(name):
    build, is_measured = SHORT_PRIORS[name]
    with pm.Model() as model:
        build()
        pm.Normal("y", pm.Normal("other"), observed=0.7)
        pm.Potential("counts as likelihood", pt.constant(1.5))
        assert bool(prior_mass(model).unknown) == is_measured
        assert_evidence(sample_in_threads(None), 1.5 + stats.norm.logpdf(0.7, 0, 2**0.5))


@pytest.mark.filterwarnings("ignore:Initial distribution not specified")
@pytest.mark.parametrize(
    "build",
    [pm.HalfFlat, lambda name: pm.GaussianRandomWalk(name, init_dist=pm.Flat.dist(), steps=2)],
)
def test_an_improper_prior_is_an_error_that_names_it(build):
    with pm.Model():
        pm.Normal("y", pm.Normal("sound") + build("level").sum(), observed=1.0)
        with pytest.raises(ValueError, match="prior of 'level' is improper"):
            log_marginal_likelihood(sample_in_threads(None, draws=10, tune=10))


@pytest.mark.long
def test_a_user_s_improper_prior_is_named_in_the_reason():
    with pm.Model():
        pm.Normal("y", pm.CustomDist("level", logp=lambda x: 0 * x), observed=1.0)
        found = log_marginal_likelihood(sample_in_threads(None), random_seed=1)
    assert not found.reliable
    assert "['level']" in str(found)


def normal(datum=0.7):
    with pm.Model() as model:
        pm.Normal("y", 0, pm.InverseGamma("variance", 3, 3) ** 0.5, observed=datum)
        pm.Normal("rest", shape=2)
    return model, stats.t.logpdf(datum, 6)


def test_a_saved_result_gives_the_same_and_another_model_is_refused(tmp_path):
    model, exact = normal()
    idata = sample_in_threads(None, model=model, var_names=["rest"])
    idata.to_netcdf(tmp_path / "result.nc")
    first = log_marginal_likelihood(idata, model=model, random_seed=1)
    saved = az.from_netcdf(tmp_path / "result.nc")
    assert log_marginal_likelihood(saved, model=normal()[0], random_seed=1) == first
    assert log_marginal_likelihood(idata, model=model, random_seed=2) != first
    assert_evidence(idata, exact, model=model)
    assert f"{first.estimate:.3f} ± {first.standard_error:.3f}" in str(first)
    with pytest.raises(ValueError, match="the data 'y' have changed"):
        log_marginal_likelihood(idata, model=normal(0.8)[0])


def test_what_a_model_keeps_of_its_last_run_is_not_pickled_with_it():
    model = normal()[0]
    sample_in_threads(None, model=model, draws=5, tune=5)
    assert b"pymc_hug." not in cloudpickle.dumps(model)
    assert pickle.loads(cloudpickle.dumps(model)).named_vars.keys() == model.named_vars.keys()


def test_a_result_of_pm_sample_is_fitted_again():
    model, exact = normal()
    with model:
        assert_evidence(sample(HugHop(), tune=50, draws=5), exact)


def test_a_model_with_discrete_variables_alone():
    with pm.Model():
        pm.Binomial("y", pm.Poisson("total", 9), 0.5, observed=3)
        assert_evidence(sample_in_threads(None), stats.poisson.logpmf(3, 4.5))


def test_chains_that_keep_to_their_modes_are_no_ground_for_an_estimate():
    with pm.Model():
        pm.NormalMixture("x", [0.3, 0.7], [-20, 20], 1)
        idata = sample_in_threads(None, modes="local", initvals={"x": 20.0})
        found = log_marginal_likelihood(idata, random_seed=1)
    assert found.estimate == pytest.approx(np.log(0.7), abs=LIMIT * found.standard_error)
    assert "separate mode" in found.reason


@pytest.mark.parametrize("is_curved", [False, True])
@pytest.mark.mostly_long(2)
def test_a_thin_posterior_is_right_or_says_why_not(is_curved):
    with pm.Model():
        x = pm.Normal("x", shape=3)
        pm.Normal("y", (x**2).sum() if is_curved else x.sum(), 1e-4, observed=2.0)
        idata = sample_in_threads(ManifoldHug())
        if is_curved:
            assert "thin, curved manifold" in log_marginal_likelihood(idata, random_seed=1).reason
        else:
            assert_evidence(idata, stats.norm.logpdf(2, 0, 3**0.5))


def test_the_bridge_knows_when_there_is_no_overlap():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 200)), rng.normal(12, size=800)
    assert bridge(*(72 - 12 * each for each in x)).overlap < 10
