"""Gaussian processes and dense Gaussians have PyMC's density, from one factor and one inverse."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.gp import cov

from pymc_hug import HugHop
from pymc_hug.compiler.graph import internals
from pymc_hug.compiler.ir.expressions import Node, ancestry
from pymc_hug.compiler.llvm import lapack
from tests.helpers import assert_agrees_with_pymc, sample_in_threads

N = 20
RNG = np.random.default_rng(0)
X, Y = RNG.uniform(0, 5, (N, 3)), RNG.normal(size=(4, N))
pytestmark = pytest.mark.filterwarnings("ignore")


def positive(name, shape=()):
    """Between a half and two, so that no matrix is too ill-conditioned to compare."""
    return 2 ** pt.tanh(pm.Normal(name, shape=shape))


def marginal(kernel, x=X):
    process = pm.gp.Marginal(mean_func=pm.gp.mean.Constant(pm.Normal("c")), cov_func=kernel)
    process.marginal_likelihood("y", x, Y[0], positive("sigma"))


def covariance():
    return cov.Matern32(3, positive("ell"))(X) + pt.diag(positive("noise", N))


def latent(**options):
    f = pm.gp.Latent(cov_func=cov.Matern32(3, positive("ell"))).prior("f", X, **options)
    pm.Normal("y", f, observed=Y[0])


def several_uses():
    factor = pt.linalg.cholesky(covariance())
    pm.Potential(
        "p", pt.log(pt.diag(factor)).sum() + pt.sin(factor).sum() + pt.diag(factor, -1).sum()
    )


CASES = {
    "one length scale": lambda: marginal(positive("eta") * cov.Matern52(3, positive("ell"))),
    "one for each input": lambda: marginal(cov.ExpQuad(3, positive("ell", 3))),
    "inputs as data": lambda: marginal(cov.RatQuad(3, 2, positive("ell")), pm.Data("x", X)),
    "inputs that vary": lambda: marginal(cov.ExpQuad(3, 2.0), X * positive("w", (N, 1))),
    "a sum of products": lambda: marginal(
        cov.Periodic(3, positive("period"), positive("ell", 3)) * cov.Matern32(3, 4.0)
        + positive("slope") * cov.Linear(3, pm.Normal("centre").clip(-2, 2), active_dims=[1])
    ),
    "many observations": lambda: pm.MvNormal("y", pm.Normal("m"), covariance(), observed=Y),
    "a batch of them": lambda: pm.MvNormal("y", 0, covariance(), observed=Y.reshape(2, 2, N)),
    "Student": lambda: pm.MvStudentT("y", 2 + positive("nu"), scale=covariance(), observed=Y),
    "a precision": lambda: pm.MvNormal("y", pm.Normal("m"), tau=covariance(), observed=Y),
    "a mixture": lambda: pm.Mixture(
        "y",
        [0.3, 0.7],
        [pm.MvNormal.dist(0, covariance()), pm.MvNormal.dist(0, 2 * np.eye(N))],
        observed=Y,
    ),
    "latent": latent,
    "latent and centred": lambda: latent(reparameterize=False),
    "sparse": lambda: pm.gp.MarginalApprox(
        cov_func=cov.Matern32(3, positive("ell")), approx="FITC"
    ).marginal_likelihood("y", X, X[:17] + 0.3, Y[0], positive("sigma")),
    "Kronecker": lambda: pm.gp.MarginalKron(
        cov_funcs=[cov.Matern32(1, positive("a")), cov.Matern52(1, positive("b"))]
    ).marginal_likelihood("y", [X[:5, :1], X[:4, 1:2]], Y[0], positive("sigma")),
    "other uses of the factor": several_uses,
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.mostly_long(5)
def test_the_density_is_pymcs(name):
    with pm.Model() as model:
        CASES[name]()
    assert not assert_agrees_with_pymc(model)


@pytest.mark.parametrize("name", ["one length scale", "one for each input"])
def test_it_takes_one_factor_and_one_inverse(name):
    with pm.Model() as model:
        CASES[name]()
        sampler = HugHop().sampler
    program = sampler.target(model.initial_point()).instance.program
    nodes = ancestry(each for each in program.memory._offsets if isinstance(each, Node))
    calls = [node.data for node in nodes if node.op == "call"]
    cubic = [call for call in calls if call.size >= N * N and len(call.steps) > 1]
    assert cubic == [lapack.cholesky(N), lapack.inverse_from_factor(N)]
    assert not [node for node in nodes if node.n == N * N and node.op not in ("call", "gather")]
    assert not [node for node in nodes if node.op == "matvec" or node.n == X.size]  # the distances


def test_parts_of_other_sizes_are_refused():
    with pm.Model() as model:
        noise = pt.diag(positive("s") * pm.Data("noise", np.ones(N)))
        pm.MvNormal("y", 0, cov.ExpQuad(3, positive("ell"))(pm.Data("x", X)) + noise, observed=Y)
        sampler = HugHop().sampler
        pm.set_data({"noise": np.ones(N + 1)})
    with pytest.raises(ValueError, match="differ in their shapes|do not match"):
        sampler.target(model.initial_point())


@pytest.mark.long
def test_a_latent_process_is_recorded_as_pymc_would():
    with pm.Model() as model:
        latent()
        posterior = sample_in_threads(None, draws=5, chains=1).posterior
    point = {v.name: posterior[v.name].values[0, -1] for v in model.value_vars}
    (f,) = model.replace_rvs_by_values([model["f"]])
    np.testing.assert_allclose(posterior["f"][0, -1], model.compile_fn(f)(point), rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("in_python", [False, True])
def test_another_back_end_gets_the_same_shortcuts(in_python, monkeypatch):
    if in_python:
        monkeypatch.setattr(internals, "jit_graph", lambda graph: 1 / 0)
    with pm.Model() as model:
        CASES["one length scale"]()
        x = pm.Normal("x", shape=3)
        pm.Censored("t", pm.Gamma.dist(positive("k"), 1), None, 2, observed=[1.0, 2.0])
        pm.Potential("p", x[: (x > 0).sum()].sum())  # which sends the whole graph to Numba
    assert assert_agrees_with_pymc(model) == ["the whole graph"]
