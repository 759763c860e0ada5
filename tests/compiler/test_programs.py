"""Random graphs and linear algebra, against PyTensor's own Python."""

import numpy as np
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.tensor.signal import convolve1d
from scipy import sparse

from pymc_hug.compiler.graph.masks import without_masks
from pymc_hug.compiler.graph.shortening import shortened
from tests.helpers import Compiled, python

PYTHON = pytensor.compile.mode.Mode("py", None)
LENGTHS = [1, 2, 3, 5, 8, 9, 17, 40, 300]


def assert_same(x, scalar, seed=0, rtol=1e-9):
    plain, short = (
        [each, pt.grad(each, x, disconnected_inputs="ignore")]
        for each in (scalar, *shortened(without_masks([scalar]), [x]))
    )
    ours, theirs = Compiled(x, short), pytensor.function([x], plain, mode=PYTHON)
    for point in np.random.default_rng(seed).normal(size=(2, *x.type.shape)):
        expected = np.hstack([np.ravel(each) for each in theirs(point)])
        np.testing.assert_allclose(
            ours(point), expected, rtol=rtol, atol=1e-10 * abs(expected).max()
        )
    assert not ours.foreign
    return ours


def random_step(rng, pool):
    """One more matrix, with its shape, from those in the pool."""
    (a, (n, m)), (b, (p, q)) = (pool[rng.integers(len(pool))] for _ in range(2))
    k, axis = rng.choice(LENGTHS), rng.integers(2)
    rows, fitted = rng.integers(-n, n, k), b[rng.integers(p, size=n)][:, rng.integers(q, size=m)]
    reduced = (1, m) if axis == 0 else (n, 1)
    definite = pt.tanh(a).T @ pt.tanh(a) / (n * m) + np.eye(m)
    mask = fitted > rng.normal(size=(n, m))
    options = [
        lambda: (pt.tanh(a) * fitted + pt.softplus(fitted), (n, m)),
        lambda: (pt.switch(rng.random((n, m)) < 0.5, pt.sigmoid(a), fitted / 2), (n, m)),
        lambda: (pt.log1p(a**2) - b[0, 0] * rng.normal(size=(n, 1)), (n, m)),
        lambda: (a.T, (m, n)),
        lambda: (a[rows], (k, m)),
        lambda: (a[np.sort(rows % n)], (k, m)),
        lambda: (a[::-1, m // 2 :], (n, m - m // 2)),
        lambda: (a[rows].inc(pt.sin(a[0])), (n, m)),
        lambda: (a[:, : m // 2 + 1].set(fitted[:, :1]), (n, m)),
        lambda: (pt.concatenate([a, fitted, np.ones((1, m))]), (2 * n + 1, m)),
        lambda: (a.reshape((m, n)), (m, n)),
        lambda: (a.mean(axis, keepdims=True), reduced),
        lambda: ((a + rng.normal(size=(n, m))).max(axis, keepdims=True), reduced),
        lambda: (pt.special.softmax(a, axis=int(axis)), (n, m)),
        lambda: (pt.cumsum(a, axis=int(axis)) / 9, (n, m)),
        lambda: (rng.normal(size=(k, n)) @ a / n, (k, m)),
        lambda: (a @ rng.normal(size=(m, k)) / m, (n, k)),
        lambda: (a.T @ fitted / n, (m, m)),
        lambda: (a[pt.floor(n * 0.99 * pt.sigmoid(b[:, 0])).astype(int)], (p, m)),
        lambda: (pt.sort(a + rng.normal(size=(n, m)), axis=int(axis)), (n, m)),
        lambda: (convolve1d(a, b[0]) / q, (n, m + q - 1)),
        lambda: (convolve1d(a, b[0], mode="valid") / q, (n, abs(m - q) + 1)),
        lambda: (a[pt.argmax(fitted[:, 0] + rng.normal(size=n))].set(fitted[0]), (n, m)),
        lambda: (a[mask].set(pt.sin(a[mask])), (n, m)),
        lambda: (a[np.arange(n), (fitted[:, 0] > 0.1) * (m - 1)][:, None], (n, 1)),
        lambda: (
            pt.interp(a, np.linspace(-2.1, 2.2, q + 1), pt.concatenate([b[0], [1.0]])),
            (n, m),
        ),
        lambda: (pt.tri_gamma(1 + a**2) + pt.gammaincc(np.float64(2.5), 0.1 + fitted**2), (n, m)),
        lambda: (pt.betainc(np.float64(1.5), 3.2, pt.sigmoid(a)), (n, m)),
        lambda: (pt.linalg.solve(definite, a.T, b_ndim=2), (m, n)),
        lambda: (pt.linalg.cholesky(definite) * pt.log(pt.linalg.det(definite)), (m, m)),
        lambda: (pt.linalg.eigh(definite + np.diag(np.arange(m)))[0][None], (1, m)),
        lambda: (pt.linalg.block_diag(a, b), (n + p, m + q)),
    ]
    return options[rng.integers(len(options))]()


def random_graph(seed):
    rng = np.random.default_rng(seed)
    x = pt.matrix(shape=(shape := (int(rng.choice(LENGTHS[1:])), int(rng.choice(LENGTHS[1:-2])))))
    pool = [(x, shape)]
    while len(pool) < 7:
        value, shape = random_step(rng, pool)
        if np.prod(shape) < 4000:
            pool.append((pt.specify_shape(value, tuple(map(int, shape))), tuple(map(int, shape))))
    return x, pt.add(*((value * rng.normal(size=shape)).sum() for value, shape in pool[-3:]))


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(12, 150))]
)
def test_a_random_graph(seed):
    assert_same(*random_graph(seed), seed)


@pytest.mark.parametrize("n", [2, 4, 7])
@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.mostly_long(5)
def test_factors_and_solves(n, batch, lower):
    x, rng = pt.tensor(shape=(*batch, n, n + 2)), np.random.default_rng(0)
    matrix, linalg = x @ x.mT + np.eye(n), pt.linalg
    factor = linalg.cholesky(matrix, lower=lower)
    results = [
        linalg.solve_triangular(factor, x, lower=lower, b_ndim=2),
        linalg.solve_triangular(
            factor.mT, rng.normal(size=(5, *batch, n)), lower=not lower, b_ndim=1
        ),
        linalg.solve(matrix + x[..., :n], x, b_ndim=2),
    ]
    if pytensor.__version__ >= "3":  # Before, it had no gradient.
        results.append(linalg.cho_solve((factor, lower), x[..., 0], b_ndim=1))
    assert_same(x, pt.add(*(pt.sin(each).sum() for each in results)))


@pytest.mark.parametrize("n", [3, 6])
def test_a_matrix_with_no_factor_gives_nan(n):
    x = pt.matrix(shape=(n, n))
    for result in (pt.linalg.cholesky(x)[-1, -1], pt.linalg.solve(x, np.ones(n))[0]):
        assert np.isnan(Compiled(x, [result])(np.ones((n, n)))[0])


def sparse_product(x, shape, density):
    rng = np.random.default_rng(0)
    matrix = sparse.csr_matrix(rng.normal(size=shape) * (rng.random(shape) < density))
    return pytensor.sparse.structured_dot(pytensor.sparse.as_sparse_variable(matrix), x)


@pytest.mark.parametrize(("k", "m", "density"), [(30, 2, 0.2), (30, 1, 0.02), (30, 9, 0.1)])
def test_a_sparse_product(k, m, density):
    x = pt.matrix(shape=(k, m))
    assert_same(x, pt.sin(sparse_product(x, (200, k), density)).sum())


def test_a_sparse_regression_is_reduced_to_as_many_rows_as_columns():
    x = pt.matrix(shape=(20, 1))
    costs = [
        assert_same(x, ((sparse_product(x, (n, 20), 0.05) - 1) ** 2).sum()).instance.program.cost
        for n in (500, 5000)
    ]
    assert costs[1] < 1.1 * costs[0]


@pytest.mark.long
def test_with_vector_instructions_limited_to_sse2():
    code = "from pymc_hug.compiler.llvm.machine_code import lanes; assert lanes() == 2"
    python("-c", code, NUMBA_CPU_NAME="generic")
    files = [
        f"tests/compiler/test_{name}.py"
        for name in ("against_pymc", "dtypes", "mathematics", "programs", "rows", "sparsity")
    ]
    files += ["tests/reparam/test_tape.py", "tests/kernels/test_hug.py"]
    python(
        "-m", "pytest", "-q", "-m", "not long", "-p", "no:xdist", *files, NUMBA_CPU_NAME="generic"
    )
