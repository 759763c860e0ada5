"""A thin posterior that is a path gets a banded mass matrix from its prior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_hug import ManifoldHug, extend
from tests.helpers import assert_moments, assert_same_draws, sample_in_threads

N = 60
ANGLES = 0.3 * np.sin(np.arange(N) / 9)
SIGHTS = np.hstack([np.diag(np.cos(ANGLES)), np.diag(np.sin(ANGLES))])
SEEN = np.cumsum(np.random.default_rng(0).normal(0, 0.2, N))


def path(lag=1):
    """A walk in the plane, of which one slowly turning direction is seen."""
    with pm.Model() as model:
        both = [pm.Flat(name, shape=N) for name in "ab"]
        for each in both:
            steps = each - pt.concatenate([np.zeros(lag), each[:-lag]])
            pm.Potential(f"prior of {each.name}", -0.5 * ((steps / 0.2) ** 2).sum())
        pm.Normal("y", np.cos(ANGLES) * both[0] + np.sin(ANGLES) * both[1], 1e-3, observed=SEEN)
    return model


def test_the_path_has_its_exact_moments_in_few_steps():
    steps = np.kron(np.eye(2), np.eye(N) - np.eye(N, k=-1)) / 0.2
    covariance = np.linalg.inv(steps.T @ steps + SIGHTS.T @ SIGHTS / 1e-6)
    mean = covariance @ SIGHTS.T @ SEEN / 1e-6
    with path():
        step = ManifoldHug()
        first = sample_in_threads(step)
        tuned = step.tuned(first)
        again = sample_in_threads(ManifoldHug(**tuned), seed=2)
        diagonal = sample_in_threads(ManifoldHug(metric="diag"), draws=8)
    rows, columns, values = tuned["metric"]["links"]
    np.testing.assert_allclose(values[rows != columns], np.full(2 * N - 2, -25.0), rtol=1e-3)
    for idata in (first, again):
        draws = np.dstack([idata.posterior[name] for name in "ab"])
        assert_moments(draws, mean, np.sqrt(covariance.diagonal()))
        assert idata.sample_stats["n_steps"].mean() < diagonal.sample_stats["n_steps"].mean() / 2


def test_it_is_stored_with_the_chains():
    with path():
        step = ManifoldHug()
        whole, begun = (sample_in_threads(step, tune=100, draws=n) for n in (20, 8))
        assert "links" in step.tuned(begun)["metric"]
        assert_same_draws(extend(begun, 12, progressbar=False), whole)


def test_it_is_stored_in_a_checkpoint(tmp_path):
    with path():
        step, options = ManifoldHug(), {"draws": 50, "checkpoint": tmp_path / "run.nc"}
        whole = sample_in_threads(step, draws=50)
        sample_in_threads(step, max_time=0.3, **options)
        assert_same_draws(sample_in_threads(step, **options), whole)


def test_a_prior_that_is_not_banded_gets_none():
    with path(lag=25):
        step = ManifoldHug()
        assert "links" not in step.tuned(sample_in_threads(step, tune=100, draws=8))["metric"]


@pytest.mark.parametrize("links", [[[0], [0], [1.0]], [[0, 1, 2], [0, 1, 0], [1.0, 1.0, 0.1]]])
def test_damaged_links_are_refused(links):
    metric = {"scale": np.ones(2), "directions": np.empty((0, 2)), "stretch": [], "links": links}
    with path(), pytest.raises(ValueError, match="is not as `tuned` returned it"):
        ManifoldHug(metric=metric)
