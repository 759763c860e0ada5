"""Cross-validation by `sampling_wrapper`, and `as_default`."""

import inspect

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_hug
from pymc_hug import HugHop, as_default, sampling_wrapper
from tests.helpers import LIMIT, QUIET, sample, sample_in_threads, statistic

OLD = az.__version__ < "1"
Y = np.array([0.3, -0.5, 1.1, 0.2, -0.9, 0.6, 4.0, -0.1])


def groups_of_one():
    """Each observation has its own effect, so leaving it out changes that effect's law entirely."""
    with pm.Model(coords={"site": list("abcdefgh")}) as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("scale"), dims="site")
        pm.Normal("y", effect, 0.7, observed=Y, dims="site")
        pm.Normal("unrelated", pm.Normal("other"), observed=[1.0, 2.0])
    return model


def exact(left_out, noise=0.7):
    """The log predictive density of each of these, given the rest, if its noise were that."""
    scales = np.linspace(0.001, 8, 4000)
    terms = stats.norm.logpdf(Y[:, None], 0, np.hypot(scales, 0.7))
    weights = special.log_softmax(np.delete(terms, left_out, 0).sum(axis=0) - scales**2 / 2)
    own = stats.norm.logpdf(Y[left_out, None], 0, np.hypot(scales, noise))
    return special.logsumexp(own + weights, axis=1)


def assert_refit(wrapper, left_out):
    kept, excluded = wrapper.sel_observations(np.array(left_out))
    refit = wrapper.get_inference_data(wrapper.sample(kept))
    density = np.exp(wrapper.log_likelihood__i(excluded, refit).values)
    errors = density.std(axis=(0, 1)) / np.sqrt(statistic("ess", density, method="mean"))
    assert (abs(density.mean(axis=(0, 1)) - np.exp(exact(left_out))) < LIMIT * errors).all()
    return refit


@pytest.fixture(scope="module")
def fitted():
    model = groups_of_one()
    return model, sample_in_threads(None, model=model)


@pytest.mark.parametrize("left_out", [[2], [0, 3, 6]])
def test_a_refit_has_the_exact_predictive_density(fitted, left_out):
    model, idata = fitted
    refit = assert_refit(sampling_wrapper(idata, model=model, var_name="y"), left_out)
    assert "funnel" not in [finding.name for finding in pymc_hug.diagnose(refit).findings]


def test_so_it_has_after_pm_sample():
    with groups_of_one():
        assert_refit(sampling_wrapper(sample(HugHop(), tune=50, draws=20), var_name="y"), [1, 2])


@pytest.mark.filterwarnings("ignore")
def test_reloo_mends_what_importance_sampling_gets_wrong(fitted):
    model, idata = fitted
    wrapper = sampling_wrapper(idata, model=model, var_name="y")
    result = (
        az.reloo(wrapper, k_thresh=0.5)
        if OLD
        else az.reloo(wrapper, k_threshold=0.5, pointwise=True)
    )
    refitted = np.flatnonzero(result.pareto_k == 0)
    assert 6 in refitted
    found = (result.loo_i if OLD else result.elpd_i).values[refitted]
    mean = np.exp([exact([i])[0] for i in refitted])
    # The square of a normal density is a multiple of one with half the variance.
    square = np.exp([exact([i], 0.7 / 2**0.5)[0] for i in refitted]) / (2 * 0.7 * np.pi**0.5)
    assert (abs(np.exp(found) - mean) < LIMIT * np.sqrt((square - mean**2) / 400)).all()


@pytest.mark.skipif(OLD, reason="ArviZ 0.x has no loo_kfold")
def test_kfold_is_repeatable(fitted):
    model, idata = fitted
    folds = np.arange(8) // 2
    first, second = (
        az.loo_kfold(
            idata,
            sampling_wrapper(idata, model=model, var_name="y"),
            var_name="y",
            folds=folds,
            pointwise=True,
        )
        for _ in range(2)
    )
    assert first.elpd == second.elpd
    np.testing.assert_allclose(
        first.elpd_i[:6], np.hstack([exact([i, i + 1]) for i in (0, 2, 4)]), atol=0.2
    )


def test_an_observation_in_a_table_and_a_discrete_variable():
    y = np.array([[1, 4, 2], [0, 3, 9]])
    with pm.Model(coords={"row": ["a", "b"], "column": [10, 20, 30]}):
        rate = pm.Gamma("rate", 2, 1) + 0 * pm.Poisson("spare", 2)
        pm.Poisson("y", rate, observed=y, dims=("row", "column"))
        wrapper = sampling_wrapper(sample_in_threads(None))
    for place in ({"row": "b", "column": 30}, np.array([1, 2])):
        kept, excluded = wrapper.sel_observations(place)
        assert excluded.tolist() == [5]
    rates = wrapper.sample(kept).posterior["rate"].values
    assert (
        abs(rates.mean() - 2) < LIMIT * rates.std() / statistic("ess", rates, method="mean") ** 0.5
    )


def test_the_wrapper_refuses_an_unclear_variable_and_other_data(fitted):
    model, idata = fitted
    with pytest.raises(ValueError, match=r"one of the observed variables \['y', 'unrelated'\]"):
        sampling_wrapper(idata, model=model)
    with pytest.raises(ValueError, match="another model or other data"):
        sampling_wrapper(idata, model=pm.observe(model, {"y": 2 * Y}), var_name="y")


def is_ours(idata):
    return "stop_reason" in idata.posterior.attrs


def test_as_default_serves_what_it_can_and_passes_on_the_rest(caplog):
    short = {"tune": 30, "draws": 20, "chains": 2, "cores": 1} | QUIET
    with pm.Model(), as_default():
        pm.Normal("x")
        for options in ({}, {"step": HugHop()}, {"step": [HugHop()]}, {"target_accept": 0.9}):
            assert is_ours(pm.sample(**short | options))
        assert "passing" not in caplog.text
        assert not is_ours(pm.sample(step=pm.Slice(), **short))
        assert not is_ours(pm.sample(init="adapt_diag", nuts_sampler="pymc", **short))
        assert caplog.text.count("passing this call to PyMC") == 2
        assert len(pm.sample(return_inferencedata=False, **short)) == 20
        assert "nuts_sampler" in inspect.signature(pm.sample).parameters
        with pytest.raises(TypeError, match="step must be one HugHop"):
            pm.sample(step=pm.Slice(), target_ess=100)


def test_as_default_nests_and_always_restores():
    original = pm.sample

    def fail():
        with as_default():
            with as_default():
                pass
            assert pm.sample is not original
            raise KeyError

    with pytest.raises(KeyError):
        fail()
    assert pm.sample is original is pm.sampling.mcmc.sample
