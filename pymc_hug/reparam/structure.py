"""A log-density as a quadratic in most coordinates, with coefficients that depend on the rest."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_hug.core.arrays import Array, Mask
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.metric_fit import LARGEST_RANK
from pymc_hug.core.target import Hierarchy
from pymc_hug.reparam.builder import ONE, Builder, Registers
from pymc_hug.reparam.gaussian import Entries, Factor, factorised
from pymc_hug.reparam.held import with_held_couplings
from pymc_hug.reparam.polynomials import WIDE, Polynomial, joined
from pymc_hug.reparam.residuals import find_residuals
from pymc_hug.reparam.tape.machine import Machine
from pymc_hug.reparam.transform import compose, pull_back, recast
from pymc_hug.reparam.walks import Walk

_CANCELLED = 1e-11  # An entry this small, beside its diagonal, is rounding.
_SPARSE = 12  # couplings for each coordinate, which allows a covariance of about five dimensions
_ONCE = 10  # times the work of a factorisation at every evaluation, for one that is done once
_FEW = 8  # wide rows in a piece; more are a design matrix
_FAINT = 1e-9  # of the precision that a predictor's spread implies; keeps the pattern fixed


class Piece(NamedTuple):
    """The sum over rows of left times right, each times the mean derivative of ℓ in its `owner`.

    With no `right`, ℓ is some function of the rows of `left`, which a parabola is fitted to.
    With no `owner`, that factor is one.
    """

    left: Polynomial
    right: Polynomial | None
    owner: Registers | None


class Structure:
    """The Gaussian structure of a model, from which bijectors are made.

    `adjoints` gives, for rows of x, the derivative of ℓ in each owner. The pieces are written in
    the positions of the `walks`.

    Attributes
    ----------
    scales
        Which coordinates the coefficients depend on.
    above
        That of the scales' own priors, if they have scales in turn.
    exact_above
        The coordinates that it covers. The law of its others is in part fitted, and not read.
    """

    def __init__(
        self,
        builder: Builder,
        pieces: Sequence[Piece],
        adjoints: Callable[[Array], Array] | None,
        scales: np.ndarray,
        complete: bool,
        walks: Sequence[Walk] = (),
    ) -> None:
        self._walks = walks
        self.scales = scales
        self.adjoints = adjoints
        self._builder = builder
        self._free = ~scales
        self.above: Hierarchy | None = None
        self.exact_above = np.zeros_like(scales)
        self._complete = complete
        d = scales.size
        # The basis has each monomial alone, and times each coefficient that it occurs with.
        every = joined(
            [
                Polynomial.of(1.0, monomials=np.arange(1 + d)),
                *(f for p in pieces for f in p[:2] if f),
            ]
        )
        self._keys = np.unique((every.monomial << 32) + every.coefficient)
        self._monomial = self._keys >> 32
        self._coefficient = self._keys & 0xFFFFFFFF
        self._pieces = [(self._matrix(a), b and self._matrix(b), owner) for a, b, owner in pieces]
        self._coefficients = builder.program(self._coefficient), builder.constants()
        self._known: dict[bool, tuple[bytes, Factor | None]] = {}
        priors = [m for m, _, _ in self._pieces if m.nnz <= _SPARSE * m.shape[0] <= _SPARSE * d]
        self._residuals = find_residuals(priors, self._monomial, self._coefficient, d)
        # The basis in terms of another, whose monomials are the residuals.
        terms = self._residuals.to_model[self._monomial].tocoo()
        keys = (terms.col.astype(np.int64) << 32) + self._coefficient[terms.row]
        self._residual_keys, column = np.unique(keys, return_inverse=True)
        self._change = sparse.csr_array((terms.data, (terms.row, column)))

    @property
    def needs_slopes(self) -> bool:
        return self.adjoints is not None

    def covered(self) -> Mask:
        return self._covered | self.exact_above

    @cached_property
    def _covered(self) -> Mask:
        moving = self._monomial > 0
        found = np.zeros(self._keys.size, bool)
        scaled = moving & (self._coefficient != ONE)
        for left, right, _ in self._pieces:
            a, b = abs(left), abs(left if right is None else right)
            # A scale in a term that is linear in a coordinate sets its mean alone.
            rows = (a @ moving > 0) & (b @ moving > 0) & ((a + b) @ scaled > 0)
            found |= rows @ (a + b) > 0
        return np.isin(1 + np.arange(self.scales.size), self._monomial[found])

    def _matrix(self, polynomial: Polynomial) -> sparse.csr_array:
        column = np.searchsorted(self._keys, (polynomial.monomial << 32) + polynomial.coefficient)
        return sparse.csr_array(
            (polynomial.weight, (polynomial.row, column)), (polynomial.size, self._keys.size)
        )

    def bijectors(self, x: Array, gradients: Array, most_work: float) -> list[Bijector]:
        values = np.column_stack([np.zeros(len(x)), gradients])
        adjoints = self.adjoints(x) if self.adjoints else np.empty((len(x), 0))
        constants = self._coefficients[1].copy()
        for walk in self._walks:
            walk.set_floors(constants, x)
        centring = reduce(compose, (walk.bijector(constants) for walk in self._walks), None)
        centred, slopes = recast(x, values, None, centring)
        own = self._own(centred, slopes[:, 1:], adjoints, constants, most_work)
        bijectors = [compose(centring, each) for each in own]
        if not self.above:
            return bijectors
        if not bijectors:
            return self.above.bijectors(x, gradients, most_work)
        layered = []
        for bijector in bijectors:
            u, pulled = pull_back(bijector, x, values)
            upper = self.above.bijectors(u, pulled[:, 1:], most_work)
            layered.append(compose(bijector, upper[0]) if upper else bijector)
        return layered

    def _own(
        self, x: Array, gradients: Array, adjoints: Array, constants: Array, most_work: float
    ) -> list[Bijector]:
        """A bijector with every coupling and one with only the cheap ones, if they can be had.

        Where the rest are more than a metric can take on, a third has those at typical scales.
        """
        coefficients = Machine(self._coefficients[0], constants, x.shape[1])(x)
        basis = coefficients * np.column_stack([np.ones(len(x)), x])[:, self._monomial]
        parts = [self._quadratic(*piece, basis, adjoints) for piece in self._pieces]
        if not self._complete:
            parts.append(self._remainder(parts, coefficients, basis, x, gradients))
        found = []
        mean = basis.mean(axis=0)
        many = self._free.sum() > LARGEST_RANK["auto"]
        for lean in (False, True)[: 1 + (not all(cheap for _, cheap in parts))]:
            kept = [self._uncoupled(m, mean) if lean and not cheap else m for m, cheap in parts]
            limit = most_work * (_ONCE if many and not lean else 1)
            if kept and (factor := self._factor(lean, sum(kept[1:], kept[0]), limit)):
                found.append(factor.beginning_with(constants))
        bijectors = [each.bijector for each in found if each.work <= most_work]
        if many and len(found) == 2:
            whole, part = found
            centre = np.median(x, axis=0)
            bijectors.append(
                with_held_couplings(whole, part, centre, self._wide(centre, adjoints, constants))
            )
        return bijectors

    def _quadratic(
        self,
        left: sparse.csr_array,
        right: sparse.csr_array | None,
        owner: Registers | None,
        basis: Array,
        adjoints: Array,
    ) -> tuple[sparse.csr_array, bool]:
        """The M of a piece yᵀMy / 2 in the basis y, and whether it is shaped like a prior."""
        weight = np.ones(left.shape[0]) if owner is None else adjoints[:, owner].mean(axis=0)
        linear = np.zeros(self._keys.size)
        if right is None:
            values = (left @ basis.T).T
            right = left
            centre = values.mean(axis=0)
            variance = np.maximum(values.var(axis=0), 1e-150)
            bend = np.mean((values - centre) * adjoints[:, owner], axis=0)
            bend = np.minimum(bend, -_FAINT * (variance > 1e-150)) / variance
            linear = (weight - bend * centre) @ left
            weight = bend / 2
        half = left.T @ (sparse.diags_array(weight * _is_narrow(left, right)) @ right)
        half += self._linear(linear)
        matrix = (half + half.T).tocoo()
        size = np.sqrt(np.abs(matrix.diagonal()))
        real = np.abs(matrix.data) > _CANCELLED * size[matrix.row] * size[matrix.col]
        a, b = self._monomial[matrix.row[real]], self._monomial[matrix.col[real]]
        n = np.unique(a[a > 0]).size
        cheap = left.shape[0] <= n + 1 and np.sum((a > b) & (b > 0)) <= _SPARSE * n
        index = (matrix.row[real], matrix.col[real])
        return sparse.csr_array((matrix.data[real], index), matrix.shape), cheap or not np.any(
            (a > b) & (b > 0)
        )

    def _linear(self, slope: Array) -> sparse.csr_array:
        """A matrix with `slope` in the column of the constant."""
        rows = np.flatnonzero(slope)
        return sparse.csr_array((slope[rows], (rows, 0 * rows)), (slope.size,) * 2)

    def _uncoupled(self, matrix: sparse.csr_array, mean: Array) -> sparse.csr_array:
        """The matrix with its couplings removed, so that each coordinate sees the others' means."""
        coo = matrix.tocoo()
        a, b = self._monomial[coo.row], self._monomial[coo.col]
        cut = (a != b) & (a > 0) & (b > 0)
        force = np.bincount(coo.row[cut], coo.data[cut] * mean[coo.col[cut]], mean.size)
        kept = sparse.csr_array((coo.data[~cut], (coo.row[~cut], coo.col[~cut])), coo.shape)
        return kept + self._linear(force)

    def _remainder(
        self, parts: list, coefficients: Array, basis: Array, x: Array, gradients: Array
    ) -> tuple[sparse.csr_array, bool]:
        """A parabola in each coordinate, for the terms of ℓ that could not be read."""
        d = x.shape[1]
        n = self._keys.size
        forces = sum((matrix @ basis.T for matrix, _ in parts), 0 * basis.T) * coefficients.T
        owners = sparse.csr_array((np.ones(n), (self._monomial, np.arange(n))), (1 + d, n))
        rest = gradients - (owners @ forces)[1:].T
        centre = x.mean(axis=0)
        bend = np.minimum(np.mean((x - centre) * rest, axis=0), -_FAINT) / x.var(axis=0)
        own = np.searchsorted(self._keys, (1 + np.flatnonzero(self._free)) << 32)
        diagonal, slope = np.zeros((2, n))
        diagonal[own], slope[own] = (
            bend[self._free],
            (rest.mean(axis=0) - bend * centre)[self._free],
        )
        return sparse.diags_array(diagonal).tocsr() + self._linear(slope), True

    def _wide(self, x: Array, adjoints: Array, constants: Array) -> Array:
        """A w for each of the few wide rows that add -(w·x)²/2 to ℓ, as a soft sum to zero does."""
        coefficients = Machine(self._coefficients[0], constants, x.size)(x[None])[0]
        found = [np.empty((0, x.size))]
        index = (np.arange(coefficients.size), self._monomial)
        linear = sparse.csr_array((coefficients, index), (coefficients.size, 1 + x.size))[:, 1:]
        for left, right, owner in self._pieces:
            rows = () if right is None else np.flatnonzero(~_is_narrow(left, right))
            if right is not None and 0 < len(rows) <= _FEW:
                a, b = ((each[rows] @ linear).toarray() for each in (left, right))
                weight = 1.0 if owner is None else adjoints[:, owner[rows]].mean(axis=0)
                bend = -2 * weight * (a * b).sum(axis=1) / (a * a).sum(axis=1)
                found.append(a[bend > 0] * np.sqrt(bend[bend > 0, None]))
        return np.vstack(found)

    def _factor(self, lean: bool, matrix: sparse.csr_array, most_work: float) -> Factor | None:
        bound = abs(self._change).T @ abs(matrix) @ abs(self._change)
        matrix = self._change.T @ matrix @ self._change
        if not np.isfinite(matrix.data).all():
            return None
        terms = sparse.csr_array(matrix * (abs(matrix) > _CANCELLED * bound)).tocoo()
        row, column = self._residual_keys[terms.row], self._residual_keys[terms.col]
        parts = ((row >> 32) - 1, (column >> 32) - 1, row & 0xFFFFFFFF, column & 0xFFFFFFFF)
        i, j, left, right = parts
        # Terms of one kind come together, so that their registers are in a row.
        order = np.lexsort((i, j, i == j, j < 0, left, right))
        i, j, left, right, weight = (each[order] for each in (*parts, terms.data))
        # A coordinate on its own, with a fixed precision, is the linear metric's business.
        member = np.zeros(self.scales.size + 1, bool)
        member[i[(left + right > 0) | ((i != j) & (j >= 0))]] = True
        member &= np.isin(np.arange(member.size), i[i == j])
        member[-1] = True  # which -1 reads
        keep = (i >= j) & (i >= 0) & member[i] & member[j]
        if not keep.any():
            return None
        entries = Entries(i[keep], j[keep], left[keep], right[keep])
        pattern = np.stack(entries).tobytes()
        if (known := self._known.get(lean)) is None or known[0] != pattern:
            known = (
                pattern,
                factorised(self._builder.copy(), entries, self._residuals, most_work),
            )
            self._known[lean] = known
        return known[1] and known[1].weighted(np.where(j < 0, weight, -weight)[keep])


def _is_narrow(left: sparse.csr_array, right: sparse.csr_array) -> Mask:
    """A wide row couples too much to factorise, and as one direction it suits the metric."""
    return np.diff(left.indptr) * np.diff(right.indptr) <= WIDE**2
