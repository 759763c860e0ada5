"""ManifoldHug with many observations, unknown noise, lost rank and sparse Jacobians."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_hug import HugHop, ManifoldHug, diagnose
from tests import models
from tests.helpers import assert_mean, assert_moments, both_entries, sample, sample_in_threads

pytestmark = pytest.mark.filterwarnings("error:Numba cannot compile")
RIDGE = [0.5322, 0.6452, 1.7639, 1.0091, 1]


@both_entries
@pytest.mark.mostly_long(2)
def test_the_rank_is_found_frozen_and_returned(run):
    with models.ridge(1e-3):
        step = ManifoldHug()
        idata = run(step)
        tuned = step.tuned(idata)
        last = {"t": idata.posterior["t"].values[0, -1]}
        more = run(ManifoldHug(**tuned), tune=0, draws=5, chains=1, initvals=last)
    assert_mean(idata.posterior["t"] ** 2, RIDGE)
    assert (idata.sample_stats["rank"] == 2).all()
    assert tuned["rank"].shape == (2, 40)
    assert more.sample_stats["tuning_id"][0, 0] == idata.sample_stats["tuning_id"][0, 0]


@pytest.mark.parametrize("rank", [1, 3, np.eye(40)[[3, 4]]], ids=["low", "high", "projection"])
@pytest.mark.long
def test_a_wrong_rank_costs_only_speed(rank):
    with models.ridge(0.3):
        expected = sample_in_threads(HugHop(), draws=3000).posterior["t"].values
        found = (
            sample_in_threads(ManifoldHug(rank=rank), draws=3000, tune=300).posterior["t"].values
        )
    assert_mean(found**2 - expected**2, 0)


@both_entries
@pytest.mark.parametrize("problem", [models.ridge, models.curve])
@pytest.mark.filterwarnings("ignore:A HugHop chain")
@pytest.mark.long
def test_diagnose_sends_a_thin_posterior_to_manifoldhug(run, problem):
    with problem(1e-3):
        step = HugHop(max_evals=100)
        reports = [diagnose(run(step, seed)) for seed in (1, 2, 3)]
    assert not any(report.ok for report in reports)
    # Now and then a chain sticks, so that ℓ is slow too and the cause cannot be told.
    advice = [f.advice for report in reports for f in report.findings if f.name == "thin"]
    assert sum("ManifoldHug" in each for each in advice) >= 2


def test_groups_with_unknown_noise_and_every_family():
    """Each group measures one squared radius. That has a flat prior, so the laws are known."""
    errors, rng = np.random.default_rng(0).normal(size=(3, 8)), np.random.default_rng(1)
    errors = 1e-2 * (errors - errors.mean(axis=1, keepdims=True))
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        x = pm.Flat("x", shape=(3, 2), initval=rng.normal(size=(3, 2)))
        square, sigma = (x**2).sum(axis=1), pm.HalfNormal("sigma", shape=2)
        pm.Normal("gaps", square[0], sigma[0], observed=np.append(1 + errors[0], np.nan))
        pm.LogNormal("positive", square[1], sigma[1], observed=np.exp(1 + errors[1]))
        pm.StudentT("heavy", nu=5, mu=square[2], sigma=1e-2, observed=1.0)
        idata = sample_in_threads(ManifoldHug())
    assert (idata.sample_stats["rank"] >= 3).all()
    x, sigma = (idata.posterior[name].values for name in ("x", "sigma"))
    assert_moments(x, 0, 0.5**0.5)
    assert_mean(stats.t.cdf(abs((x[..., 2, :] ** 2).sum(axis=-1) - 1) / 1e-2, 5), 0.75)
    assert_moments((errors[:2] ** 2).sum(axis=1) / sigma**2, 6, 12**0.5)  # chi-squared


@both_entries
@pytest.mark.mostly_long(2)
def test_a_clipped_sensor_gives_its_flat_region_its_mass(run):
    with pm.Model():
        x = pm.Normal("x", shape=2)
        pm.Normal("y", pt.maximum(x.sum(), 0), 0.01, observed=0.03)
        idata = run(ManifoldHug(), tune=1000, draws=2000)
    grid, total = np.linspace(-9, 1, 100_001), idata.posterior["x"].values.sum(axis=-1)
    weight = stats.norm.pdf(grid, 0, 2**0.5) * stats.norm.pdf(np.maximum(grid, 0), 0.03, 0.01)
    assert_mean(total < 0, np.average(grid < 0, weights=weight))
    assert_mean(total, np.average(grid, weights=weight))


def test_repeated_constraints_through_scan():
    with pm.Model():
        x = pm.Normal("x", shape=3)
        copies = pytensor.scan(
            lambda z: -z, outputs_info=(x**2).sum(), n_steps=6, return_updates=False
        )
        pm.Normal("y", copies, 1e-3, observed=(-1.0) ** np.arange(1, 7))
        idata = sample_in_threads(ManifoldHug())
    assert (idata.sample_stats["rank"] == 1).all()
    assert_moments(idata.posterior["x"], 0, 3**-0.5)
    assert_moments((idata.posterior["x"].values ** 2).sum(axis=-1), 1, 1e-3 / 6**0.5)


def test_a_sparse_jacobian_is_found_and_takes_few_passes():
    with pm.Model():
        x = pm.Normal("x", shape=(40, 2))
        pm.Normal("y", (x**2).sum(axis=1), 1e-2, observed=np.ones(40))
        step = ManifoldHug()
        x = sample(step, chains=1).posterior["x"].values
    projection = step._chain.phase.projection
    assert (projection.rank, len(projection.seeds), projection.entries.size) == (40, 1, 80)
    assert_mean((x**2).mean(axis=2), 0.5 - 2.5e-5)
    assert_mean((((x**2).sum(axis=-1) - 1) ** 2).mean(axis=-1), 1e-4)


@both_entries
def test_a_blob_is_sampled_as_hughop_would_and_says_so_once(run):
    y = np.array([[1.0, -1.0], [2.0, 0.0], [0.0, 0.5]])
    with pm.Model():
        pm.Normal("y", pm.Normal("x", shape=2), 0.01, observed=y)
        with pytest.warns(UserWarning, match="is a blob") as caught:
            idata = run(ManifoldHug())
    assert sum("is a blob" in str(warning.message) for warning in caught) == 1
    assert_moments(idata.posterior["x"], 1e4 * y.sum(axis=0) / 30_001, 30_001**-0.5)
    assert not idata.sample_stats["rank"].any()
