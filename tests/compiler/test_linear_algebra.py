"""Factorisations and their kin, small and large, alone and in batches, against PyTensor's own."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.tensor import linalg
from scipy.linalg import expm, expm_frechet

from pymc_hug.compiler.graph.ops import SLogDet
from pymc_hug.compiler.graph.shortening import shortened
from tests.compiler.test_programs import assert_same
from tests.helpers import Compiled


def eye(x):
    return np.eye(x.type.shape[-1])


def definite(x):
    return x @ x.mT + eye(x)


def eigenvectors(x):
    values, vectors = pt.vectorize(linalg.eigh, "(n,n)->(n),(n,n)")(x)
    return vectors * values[..., None, :]


# Functions of square matrices.
WITH_GRADIENTS = {
    "determinant": lambda x: linalg.det(x) / x.type.shape[-1] ** 2,
    "its logarithm": lambda x: pt.log(abs(linalg.det(x))),
    "solve": lambda x: linalg.solve(x + 2 * eye(x)[::-1], x.mT, b_ndim=2),
    "inverse": lambda x: linalg.inv(definite(x)),
    "triangular": lambda x: linalg.solve_triangular(linalg.cholesky(definite(x)), x, lower=True),
    "product": lambda x: x @ pt.sin(x) @ x.mT / 9,
    "eigenvectors": eigenvectors,
    "block diagonal": lambda x: linalg.block_diag(x, x[..., 1:, :1], x.mT) ** 2,
    "Lyapunov": lambda x: pt.vectorize(linalg.solve_discrete_lyapunov, "(n,n),(n,n)->(n,n)")(
        x / (3 * x.type.shape[-1]), definite(x)
    ),
    "QR": lambda x: pt.mul(*linalg.qr(x, mode="economic")),
}
VALUES_ALONE = {
    "signed logarithm": lambda x: pt.stack(pt.vectorize(SLogDet(), "(n,n)->(),()")(x)),
    "generalised eigenvalues": lambda x: pt.vectorize(linalg.eigvalsh, "(n,n),(n,n)->(n)")(
        x, definite(x)
    ),
    "Schur": lambda x: pt.stack(linalg.schur(x)),
    "tall QR": lambda x: pt.concatenate(linalg.qr(x[..., :-1], mode="full"), axis=-1),
    "wide R": lambda x: linalg.qr(x[..., 1:, :], mode="r"),
    "tridiagonal": lambda x: linalg.solve(x, x, assume_a="tridiagonal", b_ndim=2),
    "exponential": lambda x: linalg.expm(3 * x),
}
if pytensor.__version__ >= "3":  # Before, it needed a second matrix.
    WITH_GRADIENTS["eigenvalues"] = pt.vectorize(linalg.eigvalsh, "(n,n)->(n)")
SIZES = [((), 2), ((), 7), ((20,), 3), ((20,), 5), ((), 4), ((2, 3), 9)]


@pytest.mark.parametrize("name", WITH_GRADIENTS)
@pytest.mark.parametrize(("batch", "n"), SIZES)
@pytest.mark.mostly_long(7)
def test_a_value_and_its_gradient(name, batch, n):
    x = pt.tensor(shape=(*batch, n, n))
    result = WITH_GRADIENTS[name](x).ravel()
    assert_same(x, (result * pt.cos(pt.arange(result.size))).sum(), rtol=1e-8)


@pytest.mark.parametrize("name", VALUES_ALONE)
@pytest.mark.parametrize(("batch", "n"), SIZES[1:4])
@pytest.mark.mostly_long(5)
def test_a_value(name, batch, n):
    x = pt.tensor(shape=(*batch, n, n))
    result, point = VALUES_ALONE[name](x), np.random.default_rng(0).normal(size=x.type.shape)
    expected = pytensor.function([x], result, mode=pytensor.compile.mode.Mode("py", None))(point)
    ours = Compiled(x, [result])
    np.testing.assert_allclose(ours(point), expected.ravel(), atol=1e-11 * abs(expected).max())
    assert not ours.foreign


@pytest.mark.parametrize("size", [0, 0.01, 1, 30])
def test_the_exponential_of_a_defective_matrix(size):
    x, weights = pt.matrix(shape=(3, 3)), 1e9 * np.random.default_rng(0).normal(size=(3, 3))
    (value,) = shortened([(linalg.expm(x) * weights).sum()], [x])
    a = size * (np.eye(3, k=1) - np.eye(3))
    expected = [(expm(a) * weights).sum(), *expm_frechet(a.T, weights)[1].ravel()]
    np.testing.assert_allclose(Compiled(x, [value, pt.grad(value, x)])(a), expected, rtol=1e-11)


@pytest.mark.parametrize("n", [3, 6])
def test_a_singular_matrix(n):
    x = pt.matrix(shape=(n, n))
    point = np.arange(n * n).reshape(n, n) * (np.arange(n) > 0)
    assert list(Compiled(x, [linalg.det(x), pm.math.logdet(x) < -30])(point)) == [0, 1]


def test_a_wrapped_graph_does_not_repeat_what_it_is_given():
    x = pt.matrix(shape=(3, 3))
    path = pytensor.scan(lambda row, last: pt.tanh(row + last), x, x[0], return_updates=False)
    outputs = [linalg.solve_discrete_lyapunov(path / 9, x), pt.diag(path[0]), path]
    assert len(Compiled(x, outputs).instance.program.foreign) == 1


def test_a_failure_leaves_nothing_behind():
    x = pt.matrix(shape=(6, 6))
    factor = Compiled(x, [linalg.cholesky(x)])
    assert np.isnan(factor(-np.eye(6))[np.tri(6, dtype=bool).ravel()]).all()
    np.testing.assert_array_equal(factor(4 * np.eye(6)), 2 * np.eye(6).ravel())


def test_sizes_that_do_not_fit_are_refused():
    x, data = pt.matrix(shape=(6, 6)), pytensor.shared(np.ones(9))
    with pytest.raises(ValueError, match="do not match"):
        Compiled(x, [linalg.solve_triangular(x, data)])
