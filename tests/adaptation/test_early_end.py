"""A warm-up whose length follows the difficulty, and what it must not miss by ending early."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_hug
import pymc_hug.plots
from pymc_hug import HugHop, diagnose
from pymc_hug.driver import forecast
from tests import models
from tests.helpers import assert_mean, assert_moments, assert_shares, sample_in_threads

ROOT = np.tril(np.random.default_rng(0).normal(size=(6, 6)), -1) + np.eye(6)
SCALES = np.geomspace(1e-3, 10, 6)


def gaussian():
    with pm.Model() as model:
        pm.MvNormal("x", 3.0 + 0 * SCALES, chol=SCALES[:, None] * ROOT)
    return model


def findings(idata):
    return [finding.name for finding in diagnose(idata).findings]


def test_a_gaussian_is_fitted_by_a_climb_and_its_chains_start_apart():
    idata = sample_in_threads(None, model=gaussian(), discard_tuned_samples=False)
    assert_moments(idata.posterior["x"], 3.0, SCALES * np.linalg.norm(ROOT, axis=1))
    assert idata.posterior.attrs["tuning_steps"] < 40
    assert idata.warmup_sample_stats["n_steps"].sum() < 3000
    assert np.unique(idata.warmup_posterior["x"][:, 0, 0]).size == 4
    assert diagnose(idata).ok


def test_without_a_surrogate_it_takes_its_full_length():
    idata = sample_in_threads(HugHop(surrogate=False, model=gaussian()), draws=10)
    assert idata.posterior.attrs["tuning_steps"] >= 270
    assert not idata.sample_stats["n_arcs"].any()


@pytest.mark.parametrize("max_evals", [100, 1023])
def test_an_early_end_waits_for_the_search_for_modes(max_evals):
    with pm.Model():
        pm.Potential("p", pm.logp(pm.NormalMixture.dist([0.5, 0.5], [0, 20], 1), pm.Flat("x")))
        idata = sample_in_threads(HugHop(max_evals=max_evals), draws=200, modes="local")
    assert idata.posterior.attrs["tuning_steps"] < 135
    assert findings(idata) == ["other_mode"]


def test_an_early_end_does_not_skip_the_bijector_of_a_neck_that_looks_round():
    with pm.Model():
        pm.Normal("effect", 0, pm.LogNormal("scale", 0, 0.1), shape=3)
        idata = sample_in_threads(None, draws=10)
    assert not idata.sample_stats["n_uncovered"].any()


@pytest.mark.parametrize("n_spiked", [1, 4])
def test_a_climb_does_not_put_the_chains_in_a_spike(n_spiked):
    """It is far the highest point, and has next to no mass."""
    with pm.Model():
        x = pm.Flat("x", shape=n_spiked)
        slab, spike = (pm.logp(pm.Normal.dist(0, width), x).sum() for width in (1, 1e-7))
        pm.Potential("p", pt.logaddexp(slab, spike - 10))
        pm.Normal("rest", shape=5)
        assert_moments(sample_in_threads(None).posterior["x"], 0, 1)


TAILS = {
    "heavy": (lambda: pm.StudentT("x", 3, shape=4), stats.t(3)),
    "slightly heavy": (lambda: pm.StudentT("x", 12, shape=8), stats.t(12)),
    "skewed": (lambda: pm.Gamma("x", 0.5, 1, shape=3), stats.gamma(0.5)),
    "slightly skewed": (lambda: pm.Gamma("x", 20, 1, shape=3), stats.gamma(20)),
    "walled": (
        lambda: pm.TruncatedNormal("x", lower=-2, default_transform=None, shape=2),
        stats.truncnorm(-2, np.inf),
    ),
}


@pytest.mark.parametrize("case", TAILS)
@pytest.mark.mostly_long(3)
def test_both_tails_have_their_mass(case):
    build, law = TAILS[case]
    with pm.Model():
        build()
        uniform = law.cdf(sample_in_threads(None, draws=10_000).posterior["x"][..., 0])
    assert_shares(uniform)
    assert_shares(1 - uniform)


def test_a_dear_gradient_is_used_in_few_draws_but_is_never_dropped():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(20_000, 3))
    with pm.Model():
        pm.Bernoulli(
            "y", logit_p=design @ pm.Normal("b", shape=3), observed=rng.random(20_000) < 0.5
        )
        idata = sample_in_threads(None, draws=500)
    only = idata.sample_stats["arcs_only"].values
    assert 0.5 < only.mean() < 0.92
    assert idata.sample_stats["n_steps"].mean() < 3
    report = diagnose(idata)
    assert report.ok
    (points,) = pymc_hug.plots.plot_diagnostics(idata)[1].collections
    assert len(points.get_offsets()) == (only == 0).sum()
    hops = idata.sample_stats["hop_acceptance_rate"].values[only == 0]
    assert report.summary["hop_acceptance"] == pytest.approx(hops.mean())


def test_arcs_serve_a_model_with_a_swept_discrete_variable():
    with pm.Model():
        pm.Normal("x", 0.3 * pm.Poisson("k", 2.0), shape=2)
        idata = sample_in_threads(HugHop(discrete=True, surrogate=True), draws=3000)
    assert (idata.sample_stats["n_arcs"] > 0).all()
    assert_mean(idata.posterior["k"], 2)
    assert_moments(idata.posterior["x"], 0.6, 1.18**0.5)


@pytest.mark.parametrize("fixed", [{"step_size": 1.0}, {"n_cycles": 2}, {"metric": "identity"}])
def test_fixed_settings_add_no_arcs_unless_asked(fixed):
    with pm.Model():
        pm.Normal("x", shape=3)
        plain, asked = (HugHop(**fixed, surrogate=each) for each in (None, True))
        assert plain.tuned(sample_in_threads(plain, draws=1))["surrogate"] is False
        idata = sample_in_threads(asked)
    assert (idata.sample_stats["n_arcs"] > 0).all()
    assert_moments(idata.posterior["x"], 0, 1)


def test_a_bad_surrogate_is_refused():
    with gaussian():
        step = HugHop()
        tuned = step.tuned(sample_in_threads(step, draws=1))
        for changes, message in [
            ({"surrogate": "yes"}, "None, True, False"),
            ({"surrogate": tuned["surrogate"] | {"centre": np.zeros(2)}}, "for 2 dimensions"),
            ({"surrogate": tuned["surrogate"] | {"gradient_share": 2}}, "at most 1"),
        ]:
            with pytest.raises(ValueError, match=message):
                HugHop(**tuned | changes)


def test_tuned_settings_work_without_their_metric():
    with gaussian():
        step = HugHop()
        tuned = step.tuned(sample_in_threads(step, draws=1))
        assert tuned["surrogate"]
        idata = sample_in_threads(HugHop(**tuned | {"metric": "auto"}))
    assert not idata.sample_stats["n_arcs"].any()
    assert_moments(idata.posterior["x"], 3.0, SCALES * np.linalg.norm(ROOT, axis=1))


def test_pymc_is_asked_for_as_much_tuning_as_the_model_needs():
    assert HugHop(model=gaussian()).default_tune_steps < 200
    assert HugHop(model=models.curve(1e-2)).default_tune_steps == 1000
    with pm.Model():
        x = pm.Normal("x")
        pm.Normal("other", x)
        assert HugHop([x]).default_tune_steps is None


@pytest.mark.parametrize(("draws", "told"), [(300, 0), (8000, 1)])
def test_a_long_run_says_how_long_it_will_take(draws, told, clock, caplog, monkeypatch):
    """Each draw of a chain takes a millisecond, so the long one takes 32 seconds."""
    monkeypatch.setattr(forecast, "_PATIENCE", 0.5)
    with caplog.at_level(logging.INFO, "pymc"):
        pymc_hug.sample(draws, model=gaussian(), cores=1, random_seed=1, progressbar=False)
    lines = [each for each in caplog.messages if "will take about" in each]
    assert len(lines) == told
    assert all(28 <= int(line.split()[4]) <= 33 for line in lines)
