"""The pieces of a log-density, each as a quadratic form in a basis that the scales multiply."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_hug.core.arrays import Array
from pymc_hug.reparam import tape
from pymc_hug.reparam.builder import Registers
from pymc_hug.reparam.polynomials import WIDE, Polynomial, Scales

CANCELLED = 1e-11  # An entry this small, beside its diagonal, is rounding.
SPARSE = 12  # couplings for each coordinate, which allows a covariance of about five dimensions
FAINT = 1e-9  # of the precision that a predictor's spread implies; keeps the pattern fixed
_LONG = 32  # terms. A row with more would fill too much of a factor,
_FEW = 8  # and if a piece has only so many, they are left out of it. More are a design matrix.
_SHARED = 4  # the most coefficients for a monomial of a dense piece whose products are listed


class Piece(NamedTuple):
    """The sum over rows of left times right, each times the mean derivative of ℓ in its `owner`.

    With no `right`, ℓ is some function of the rows of `left`, which a parabola is fitted to.
    With no `owner`, that factor is one.
    """

    left: Polynomial
    right: Polynomial | None
    owner: Registers | None


class Gram(NamedTuple):
    """Rows whose products add up to the squares of a piece's rows, each times its `factor`."""

    left: Polynomial
    right: Polynomial
    factors: Registers  # constants, which a fit sets


def gram_of(scales: Scales, piece: Piece) -> Gram | None:
    """The Gram matrix of a dense piece, if nearly all its entries have their own coefficients.

    A Cholesky factor times normals is one. Its products are too many to list, so a routine adds
    them up at each evaluation.
    """
    left = piece.left
    monomials, column = np.unique(left.monomial, return_inverse=True)
    m = monomials.size
    if m <= _LONG or left.size * m > _SHARED * left.row.size:
        return None
    if np.unique((left.monomial << 32) + left.coefficient).size <= _SHARED * m:
        return None
    terms = Polynomial.of(left.weight, left.coefficient)
    matrix = scales.registers(terms.gathered(left.row * m + column, (left.size, m)))
    builder = scales.builder
    factors = builder.constant(np.zeros(left.size))
    sums = builder.gram(builder.apply(tape.MULTIPLY, matrix, factors[:, None]))
    lower = Polynomial.of(2 * np.tri(m) - np.eye(m), sums, monomials).sum([1])
    return Gram(lower, Polynomial.of(1.0, monomials=monomials), factors)


class Basis:
    """Each pair of a monomial and a coefficient that some `terms` have, in order."""

    def __init__(self, terms: Polynomial) -> None:
        self._keys = np.unique((terms.monomial << 32) + terms.coefficient)
        self.monomial = self._keys >> 32
        self.coefficient = self._keys & 0xFFFFFFFF

    def matrix(self, polynomial: Polynomial) -> sparse.csr_array:
        column = np.searchsorted(self._keys, (polynomial.monomial << 32) + polynomial.coefficient)
        shape = (polynomial.size, self._keys.size)
        return sparse.csr_array((polynomial.weight, (polynomial.row, column)), shape)

    def linear(self, slope: Array) -> sparse.csr_array:
        """A matrix with `slope` in the column of the constant."""
        rows = np.flatnonzero(slope)
        return sparse.csr_array((slope[rows], (rows, 0 * rows)), (slope.size,) * 2)


class Quadratic(NamedTuple):
    """yᵀMy / 2 - ‖Wy‖² / 2, in the basis y."""

    matrix: sparse.csr_array
    wide: sparse.csr_array
    couplings: int  # pairs of coordinates
    is_cheap: bool  # It is shaped like a prior, or couples nothing.


class Term:
    """A piece in a basis."""

    def __init__(self, basis: Basis, piece: Piece, gram: Gram | None) -> None:
        self._basis = basis
        self._owner = piece.owner
        self._is_opaque = piece.right is None
        self.left = left = basis.matrix(piece.left)
        self.right = right = basis.matrix(piece.right) if piece.right else left
        self._is_narrow = np.diff(left.indptr) * np.diff(right.indptr) <= WIDE**2
        self._wide = np.arange(0)
        self._gram = None
        is_long = (left != 0) @ (1 * (basis.monomial > 0)) > _LONG
        if gram or 0 < is_long.sum() <= _FEW:
            # A row is a square if its two sides differ by a number.
            self._ratio = np.nan_to_num((left * right).sum(axis=1) / (left * left).sum(axis=1))
            rest = abs(right - sparse.diags_array(self._ratio) @ left).sum(axis=1)
            is_square = rest <= CANCELLED * abs(right).sum(axis=1)
            if gram:
                self._is_narrow[:] = False
                sums = basis.matrix(gram.left).T @ basis.matrix(gram.right)
                self._gram = (sums, gram.factors) if is_square.all() else None
            else:
                self._wide = np.flatnonzero(is_long & is_square)
                self._is_narrow[self._wide] = False

    def fitted(self, basis: Array, adjoints: Array, constants: Array) -> Quadratic:
        """The form that suits these rows of the basis. It sets those `constants` that it owns."""
        left = self.left
        owner = self._owner
        weight = np.ones(left.shape[0]) if owner is None else adjoints[:, owner].mean(axis=0)
        linear = np.zeros(left.shape[1])
        if self._is_opaque:
            values = (left @ basis.T).T
            centre = values.mean(axis=0)
            variance = np.maximum(values.var(axis=0), 1e-150)
            bend = np.mean((values - centre) * adjoints[:, owner], axis=0)
            bend = np.minimum(bend, -FAINT * (variance > 1e-150)) / variance
            linear = (weight - bend * centre) @ left
            weight = bend / 2
        half = self._basis.linear(linear)
        wide = sparse.csr_array((0, left.shape[1]))
        if self._gram:
            sums, factors = self._gram
            constants[-1 - factors] = np.sqrt(np.maximum(-weight * self._ratio, 0.0))
            half -= sums
        elif self._wide.size:
            sizes = np.sqrt(np.maximum(-2 * weight * self._ratio, 0.0))[self._wide]
            rows = sparse.diags_array(sizes) @ left[self._wide]
            wide = rows @ sparse.diags_array(1.0 * (self._basis.monomial > 0))
            half -= wide.T @ (rows - wide)
        # What is left of a wide row couples too much to factorise, and suits the metric.
        half += left.T @ (sparse.diags_array(weight * self._is_narrow) @ self.right)
        matrix = (half + half.T).tocoo()
        size = np.sqrt(np.abs(matrix.diagonal()))
        real = np.abs(matrix.data) > CANCELLED * size[matrix.row] * size[matrix.col]
        index = (matrix.row[real], matrix.col[real])
        a, b = (self._basis.monomial[each] for each in index)
        n = np.unique(a[a > 0]).size
        couplings = int(np.sum((a > b) & (b > 0)))
        # A prior has a row for each coordinate, or else no data, as with a field's contrasts.
        has_data = self._is_opaque or left[:, self._basis.monomial == 0].nnz > 0
        is_prior = (left.shape[0] <= n + 1 or not has_data) and couplings <= SPARSE * n
        kept = sparse.csr_array((matrix.data[real], index), matrix.shape)
        return Quadratic(kept, wide, couplings, is_prior or not couplings)
