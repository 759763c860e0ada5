"""ManifoldHug on the posteriors that it is for."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_hug import ManifoldHug
from tests import models
from tests.helpers import assert_mean, assert_moments, sample


@pytest.mark.parametrize(("sigma", "order"), [(1e-2, 2), (1e-4, "auto")])
def test_curve(sigma, order):
    with models.curve(sigma):
        step = ManifoldHug(order=order)
        idata = sample(step)
    t = idata.posterior["t"].values
    assert_mean(t**2, [0.45681, 1.10651])
    assert_moments(t[..., 1] ** 2 + 3 * t[..., 0] ** 2 * (t[..., 0] ** 2 - 1), 1, sigma)
    assert step.tuned(idata)["order"] == (4 if order == "auto" else 2)


@pytest.mark.long
def test_network_from_a_start_where_the_jacobian_vanishes():
    with models.network(1e-2):
        w = sample(ManifoldHug(), draws=500).posterior["w"].values
    inputs = np.linspace(-2, 2, 6)
    hidden = np.tanh(inputs[:, None] * w[:, :, None, 0] + w[:, :, None, 1])
    # Given the hidden layer the model is linear, so the prior's pull on each residual is known.
    y, gram = np.sin(1.5 * inputs), hidden @ hidden.mT + 1e-4 * np.eye(6)
    residual = ((hidden * w[:, :, None, 2]).sum(axis=-1) - y) / 1e-2
    assert_mean(residual + 1e-2 * np.linalg.solve(gram, y), 0)
    assert_mean((residual**2).mean(axis=-1), 1)
    assert_mean(w, 0)


def test_no_tuning_from_a_start_where_the_jacobian_vanishes():
    with pm.Model():
        pm.Normal("y", (pm.Normal("x", shape=2) ** 2).sum(), 0.1, observed=1.0)
        x = sample(ManifoldHug(), tune=0, draws=3000).posterior["x"].values[:, 1000:]
    # The prior on the squared radius is exponential, which shifts its mean by σ² / 2.
    assert_moments((x**2).sum(axis=-1), 0.995, 0.1)


def test_several_constraints_with_transforms_data_and_another_likelihood():
    """In the logarithms this is a linear Gaussian model."""
    rows = np.array([[1, 1, 0, 0, 0], [0, 1, -1, 0, 0], [1, 0, 1, 2, 0], [0, 0, 0, 1, 1.0]])
    sigma, y = np.array([1e-3, 1e-4, 1e-3, 0.3]), np.array([0.5, -0.2, 1.0, 2.0])
    with pm.Model():
        mean = pm.Data("rows", rows) @ pt.log(pm.LogNormal("x", shape=5))
        first = pm.Normal("first", mean[:2], sigma[:2], observed=pm.Data("y", y[:2]))
        second = pm.Normal("second", mean[2], sigma[2], observed=y[2])
        pm.Normal("ordinary", mean[3], sigma[3], observed=y[3])
        x = sample(ManifoldHug(constraints=[first, second])).posterior["x"]
    covariance = np.linalg.inv(np.eye(5) + rows.T / sigma**2 @ rows)
    assert_moments(np.log(x), covariance @ rows.T @ (y / sigma**2), np.diag(covariance) ** 0.5)


def test_an_unknown_sigma():
    """On a sphere the likelihood is flat in sigma, which keeps its prior."""
    with pm.Model():
        sigma, x = pm.LogNormal("sigma", -7, 0.5), pm.Normal("x", shape=3)
        pm.Normal("y", (x**2).sum(), sigma, observed=1.0)
        posterior = sample(ManifoldHug()).posterior
    assert_moments(np.log(posterior["sigma"]), -7, 0.5)
    assert_moments(posterior["x"], 0, 3**-0.5)
    assert_moments(((posterior["x"].values ** 2).sum(-1) - 1) / posterior["sigma"].values, 0, 1)


@pytest.mark.parametrize(
    ("log_density", "offset", "sd"),
    [(lambda r: -0.5 * r**2, 0.0, 1.0), (lambda r: -abs(r), 4.0, 2**0.5)],
    ids=["gaussian about four", "laplace about zero"],
)
@pytest.mark.long
def test_a_tensor_with_a_potential(log_density, offset, sd):
    with pm.Model():
        square = (pm.Normal("x", shape=3) ** 2).sum()
        pm.Potential("shell", log_density((square - 4) / 1e-3))
        # The square of a Laplace variable is so skewed that a standard error needs a long run.
        step = ManifoldHug(constraints=[square - offset])
        x = sample(step, chains=4, draws=15_000).posterior["x"].values
    assert_moments(x, 0, (4 / 3) ** 0.5)
    assert_moments((x**2).sum(axis=-1), 4, 1e-3 * sd)


def test_the_metric_reflects_the_spread_along_the_manifold():
    scales = np.array([1e-3, 1.0, 1e3])
    with pm.Model():
        pm.Normal("y", ((pm.Normal("x", 0, scales) / scales) ** 2).sum(), 1e-3, observed=3.0)
        step = ManifoldHug()
        idata = sample(step, tune=1000)
    assert_moments(idata.posterior["x"], 0, scales)
    np.testing.assert_allclose(step.tuned(idata)["metric"]["scale"], scales, rtol=0.4)


def test_data_that_the_model_cannot_reproduce():
    """No point fits, so the posterior is a small ball, which has no manifold."""
    with pm.Model():
        pm.Normal("y", (pm.Normal("x", shape=3) ** 2).sum(), 1e-3, observed=-1.0)
        with pytest.warns(UserWarning, match="is a blob"):
            idata = sample(ManifoldHug())
    assert_moments(idata.posterior["x"], 0, (1 + 2e6) ** -0.5)
