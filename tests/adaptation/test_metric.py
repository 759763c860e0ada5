import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from pymc_hug.adaptation import mixing
from pymc_hug.adaptation.robbins_monro import RobbinsMonro
from pymc_hug.adaptation.window import Recorder
from pymc_hug.core import metric_fit as metric
from pymc_hug.core.metric import diagonal

KINDS = ["diag", "low_rank", "auto", "dense"]


def matrix(fitted):
    return np.column_stack([fitted.times(column) for column in np.eye(fitted.scale.size)])


def gaussian_fit(kind, covariance, x):
    gradients = -np.linalg.solve(covariance, x.T).T
    return metric.fit(kind, x, gradients, diagonal(np.ones(len(covariance))))


def test_a_dense_fit_is_exact_for_a_gaussian_from_any_draws():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6)) * np.geomspace(1e-3, 1e3, 6)[:, None]
    fitted = gaussian_fit("dense", root @ root.T, rng.random((20, 6)) @ root.T)
    whitened = np.linalg.solve(root, matrix(fitted))
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(6), atol=1e-4)


@pytest.mark.parametrize("kind", ["low_rank", "auto"])
def test_one_long_axis_is_found_with_fewer_draws_than_dimensions(kind):
    rng, covariance = np.random.default_rng(0), np.eye(300) + 1 / 3
    x = rng.multivariate_normal(np.zeros(300), covariance, 200)
    root = matrix(gaussian_fit(kind, covariance, x))
    assert np.linalg.cond(root.T @ np.linalg.solve(covariance, root)) < 0.15 * 101


def test_auto_stays_diagonal_where_there_is_no_correlation():
    variances = np.geomspace(1e-6, 1e6, 50)
    x = np.random.default_rng(0).normal(size=(100, 50)) * variances**0.5
    fitted = gaussian_fit("auto", np.diag(variances), x)
    assert fitted.stretch.size == 0
    np.testing.assert_allclose(fitted.variances(), variances)


@pytest.mark.parametrize("with_gradients", [True, False])
@pytest.mark.parametrize("distinct", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_a_window_with_next_to_no_moves_leaves_it_positive_definite(kind, distinct, with_gradients):
    x = np.repeat(np.random.default_rng(0).normal(size=(distinct, 8)), 20, axis=0)
    x[:, 0] = 0.1
    fitted = metric.fit(kind, x, -(x**3) if with_gradients else None, diagonal(np.full(8, 2.0)))
    assert np.linalg.svd(matrix(fitted), compute_uv=False).min() > 1e-6


def test_a_fit_does_not_depend_on_the_number_of_threads():
    x, fits = np.random.default_rng(0).normal(size=(600, 300)).cumsum(axis=1), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            fits.append(metric.fit("auto", x, -np.diff(x, prepend=0), diagonal(np.ones(300))))
    np.testing.assert_equal(*fits)


def test_a_covariance_round_trips():
    root = np.random.default_rng(0).normal(size=(4, 4))
    fitted = matrix(metric.from_covariance(root @ root.T))
    np.testing.assert_allclose(fitted @ fitted.T, root @ root.T)


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
def test_autocorrelation_time_of_an_autoregression(rho):
    series = np.random.default_rng(0).normal(size=(5000, 40))
    for i in range(1, len(series)):
        series[i] += rho * series[i - 1]
    times = mixing.autocorrelation_time(series)
    assert times.mean() == pytest.approx((1 + rho) / (1 - rho), rel=0.1)


@pytest.mark.parametrize("start", [1e-6, 1e6])
def test_a_scale_finds_its_target_from_far_off(start):
    scale, rng = RobbinsMonro.at(start), np.random.default_rng(0)
    for _ in range(1000):
        scale = scale.updated((rng.random() < np.exp(-scale.value(False))) - 0.8)
    assert np.exp(-scale.value(True)) == pytest.approx(0.8, abs=0.05)


def test_a_window_stays_small_and_spans_its_draws():
    window = Recorder(64)
    for i in range(1000):
        window.add(np.full((1, 1), float(i)), np.zeros((1, 2)))
    x = window.rows(np.zeros(1))[0]
    assert 32 <= len(x) <= 64
    assert x.min() < 20
    assert x.max() > 980
