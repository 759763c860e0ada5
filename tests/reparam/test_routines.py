"""The routines of a tape, on random matrices of each structure, against NumPy."""

import numpy as np
import pytest

from pymc_hug.core import costs
from pymc_hug.reparam import ordering, tape
from pymc_hug.reparam.builder import ONE, Builder
from pymc_hug.reparam.polynomials import TooLargeError
from pymc_hug.reparam.tape.machine import PULL, Machine


def grid(side):
    line = np.eye(side, k=1)
    return np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)


def with_intercept(links):
    return np.pad(links, (1, 0)) + (np.arange(1 + len(links)) == 0)[:, None]


PATTERNS = {
    "banded": lambda rng: np.eye(60, k=1) + np.eye(60, k=2),
    "a grid": lambda rng: with_intercept(grid(24)),
    "random": lambda rng: rng.random((150, 150)) < 0.03,
    "dense": lambda rng: np.ones((50, 50)),
}


def check(builder, outputs, expected, u):
    """The values, and the pull-back along random directions."""
    rng, d = np.random.default_rng(0), u.size
    weights = rng.normal(size=outputs.shape)
    found = Machine(builder.program(outputs.ravel()), builder.constants(), d)(u[None])[0]
    np.testing.assert_allclose(found, expected(u).ravel(), rtol=1e-10, atol=1e-12)
    builder.accumulate(total := builder.zeros(1), outputs, builder.constant(weights))
    program = builder.program(np.append(total, builder.inputs))
    pulled = Machine(program, builder.constants(), d, PULL)(u[None], np.zeros((1, 1 + d)))[0, 1:]
    for step in 1e-6 * rng.normal(size=(3, d)):
        change = np.sum(weights * (expected(u + step) - expected(u - step))) / 2
        assert pulled @ step == pytest.approx(change, rel=1e-5)


def core_of(links):
    """The links, with a border, and the pattern of their factor."""
    high, low = np.nonzero(np.tril(links + links.T, -1))
    n = len(links)
    return high, low, ordering._core(high, low, np.arange(n), np.array([n]), np.inf)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_factor(pattern):
    rng = np.random.default_rng(1)
    high, low, (column, row) = core_of(links := PATTERNS[pattern](rng))
    n = len(links) + 1
    given = np.eye(n, dtype=bool)
    given[high, low] = given[low, high] = given[-1] = True
    given = given[row, column]
    builder = Builder(given.sum())
    cells = builder.zeros(row.size)
    builder.accumulate(cells[given], builder.inputs, ONE)
    order = column[column == row]
    place = np.argsort(order)
    builder.factorise(cells, diagonals := cells[column == row][place[row]])

    def expected(u):
        matrix = np.zeros((n, n))
        matrix[place[row[given]], place[column[given]]] = u
        lower = np.linalg.cholesky(matrix)
        roots = lower.diagonal()
        assert np.count_nonzero(lower) == row.size
        return (np.tril(lower / roots, -1) + np.diag(roots**2))[place[row], place[column]]

    u = rng.uniform(-1, 1, row.size) + (column == row) * n
    check(builder, cells, expected, u[given])
    widths = costs.panels(diagonals - cells[0])[1]
    assert (widths.max() > 1) == (pattern != "banded")


def test_the_order_keeps_a_band_and_little_more_of_a_grid():
    shuffled = np.random.default_rng(0).permutation(900)
    assert core_of(np.eye(900, k=1)[shuffled][:, shuffled])[2][0].size == 3 * 900
    assert core_of(grid(30))[2][0].size < 0.5 * 30 * 900


def test_the_leaves_of_a_hierarchy_need_no_routine():
    groups = np.arange(2, 200)
    high, low = np.r_[groups, groups, 1], np.r_[0 * groups, 1 + 0 * groups, 0]
    found = ordering.eliminate(high, low, np.arange(200), np.array([200]), np.inf)
    assert (len(found.rounds), found.core[0].size) == (3, 0)


def test_a_factor_that_is_too_large_is_refused():
    high, low = np.nonzero(grid(30).T)
    with pytest.raises(TooLargeError):
        ordering.eliminate(high, low, np.arange(900), np.array([900]), 5000)


def test_a_triangular_solve():
    rng, n = np.random.default_rng(2), 30
    row, column = np.nonzero(np.tril(rng.random((n, n)) < 0.3, -1))
    builder = Builder(n + row.size)
    x = builder.apply(tape.ADD_PRODUCT, builder.inputs[:n])
    builder.substitute(x[row], builder.inputs[n:], x[column])

    def expected(u):
        matrix = np.eye(n)
        matrix[row, column] = u[n:]
        return np.linalg.solve(matrix, u[:n])

    check(builder, x, expected, rng.normal(0, 0.5, n + row.size))


@pytest.mark.parametrize("shape", [(9, 4), (2, 7), (6, 6)])
def test_a_gram_matrix(shape):
    builder = Builder(np.prod(shape))
    sums = builder.gram(builder.inputs.reshape(shape))
    u = np.random.default_rng(3).normal(size=np.prod(shape))
    check(builder, sums, lambda u: u.reshape(shape).T @ u.reshape(shape), u)


def test_a_triangular_inverse():
    column, row = np.triu_indices(7)
    builder = Builder(row.size)

    def expected(u):
        matrix = np.zeros((7, 7))
        matrix[row, column] = u
        return np.linalg.inv(matrix)[row, column]

    u = np.random.default_rng(4).uniform(0.5, 1, row.size)
    check(builder, builder.apply(tape.INVERT, builder.inputs), expected, u)
