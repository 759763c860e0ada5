"""A log-density as a quadratic in most coordinates, with coefficients that depend on the rest."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Protocol

import numpy as np
from scipy import sparse

from pymc_hug.core.arrays import Array, Mask
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.target import Hierarchy
from pymc_hug.reparam.builder import ONE
from pymc_hug.reparam.gaussian import Entries, factorised, weighted
from pymc_hug.reparam.pieces import CANCELLED, FAINT, SPARSE, Basis, Piece, Quadratic, Term, gram_of
from pymc_hug.reparam.polynomials import Polynomial, Scales, TooLargeError, joined
from pymc_hug.reparam.residuals import find_residuals
from pymc_hug.reparam.tape.machine import Machine
from pymc_hug.reparam.transform import compose, pull_back, recast
from pymc_hug.reparam.walks import Walk

_LEANER = 4  # Leaving out fewer couplings than this times the rest would save a field little.
_RIDGE = 1e-11  # of a diagonal, which keeps a matrix definite without its wide rows


class Adjoints(Protocol):
    """For rows of x, and then of all that is `given`, the derivative of ℓ in each owner."""

    given: list[Polynomial]

    def __call__(self, x: Array) -> Array: ...


class Structure:
    """The Gaussian structure of a model, from which bijectors are made.

    The pieces are written in the positions of the `walks`.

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
        arithmetic: Scales,
        pieces: Sequence[Piece],
        adjoints: Adjoints | None,
        scales: np.ndarray,
        complete: bool,
        walks: Sequence[Walk] = (),
    ) -> None:
        self._walks = walks
        self.scales = scales
        self.adjoints = adjoints
        self._builder = builder = arithmetic.builder
        self._free = ~scales
        self.above: Hierarchy | None = None
        self.exact_above = np.zeros_like(scales)
        self._complete = complete
        d = scales.size
        grams = [gram_of(arithmetic, piece) for piece in pieces]
        polynomials = [f for each in (*pieces, *filter(None, grams)) for f in each[:2] if f]
        given = joined([Polynomial.of(np.empty(0)), *(adjoints.given if adjoints else ())])
        every = joined([Polynomial.of(1.0, monomials=np.arange(1 + d)), given, *polynomials])
        self._basis = basis = Basis(every)
        self._given = basis.matrix(given)
        self._terms = [Term(basis, *pair) for pair in zip(pieces, grams, strict=True)]
        self._has_gram = any(grams)
        self._coefficients = builder.program(basis.coefficient), builder.constants()
        self._known: dict[bool, tuple[bytes, Bijector | float]] = {}
        lefts = (term.left for term in self._terms)
        priors = [m for m in lefts if m.nnz <= SPARSE * m.shape[0] <= SPARSE * d]
        self._residuals = find_residuals(priors, basis.monomial, basis.coefficient, d)
        # The basis in terms of another, whose monomials are the residuals.
        terms = self._residuals.to_model[basis.monomial].tocoo()
        keys = (terms.col.astype(np.int64) << 32) + basis.coefficient[terms.row]
        self._residual_keys, column = np.unique(keys, return_inverse=True)
        self._change = sparse.csr_array((terms.data, (terms.row, column)))

    @property
    def needs_slopes(self) -> bool:
        return self.adjoints is not None

    def covered(self) -> Mask:
        return self._covered | self.exact_above

    @cached_property
    def _covered(self) -> Mask:
        monomial = self._basis.monomial
        moving = monomial > 0
        found = np.zeros(monomial.size, bool)
        scaled = moving & (self._basis.coefficient != ONE)
        for term in self._terms:
            a, b = abs(term.left), abs(term.right)
            # A scale in a term that is linear in a coordinate sets its mean alone.
            rows = (a @ moving > 0) & (b @ moving > 0) & ((a + b) @ scaled > 0)
            found |= rows @ (a + b) > 0
        return np.isin(1 + np.arange(self.scales.size), monomial[found])

    def bijectors(self, x: Array, gradients: Array, most_entries: float) -> list[Bijector]:
        values = np.column_stack([np.zeros(len(x)), gradients])
        constants = self._coefficients[1].copy()
        centred = x
        for walk in self._walks:
            centred = walk.set_floors(constants, centred)
        centring = reduce(compose, (walk.bijector(constants) for walk in self._walks), None)
        centred, slopes = recast(x, values, None, centring)
        own = self._own(centred, slopes[:, 1:], x, constants, most_entries)
        bijectors = [compose(centring, each) for each in own]
        if not self.above:
            return bijectors
        if not bijectors:
            return self.above.bijectors(x, gradients, most_entries)
        layered = []
        for bijector in bijectors:
            u, pulled = pull_back(bijector, x, values)
            upper = self.above.bijectors(u, pulled[:, 1:], most_entries)
            layered.append(compose(bijector, upper[0]) if upper else bijector)
        return layered

    def _own(
        self, x: Array, gradients: Array, in_model: Array, constants: Array, most_entries: float
    ) -> list[Bijector]:
        """A bijector with every coupling and one with only the cheap ones, if they can be had."""
        coefficients, basis = self._evaluated(x, constants)
        adjoints = np.empty((len(x), 0))
        if self.adjoints:
            adjoints = self.adjoints(np.hstack([in_model, (self._given @ basis.T).T]))
        parts = [term.fitted(basis, adjoints, constants) for term in self._terms]
        if not self._complete:
            if self._has_gram:  # whose weights have just been set
                coefficients, basis = self._evaluated(x, constants)
            parts.append(self._remainder(parts, coefficients, basis, x, gradients))
        found = list[Bijector]()
        mean = basis.mean(axis=0)
        cheap, dear = (sum(p.couplings for p in parts if p.is_cheap == each) for each in (1, 0))
        for lean in (False, True)[: bool(parts) + (dear > 0 and not self._has_gram)]:
            if found and found[0].forward.has_routines and dear <= _LEANER * cheap:
                break
            kept = [
                self._uncoupled(p.matrix, mean) if lean and not p.is_cheap else p.matrix
                for p in parts
            ]
            wide = sparse.vstack([part.wide for part in parts])
            if bijector := self._factor(lean, sum(kept[1:], kept[0]), wide, most_entries):
                found.append(bijector.beginning_with(constants))
        return found

    def _evaluated(self, x: Array, constants: Array) -> tuple[Array, Array]:
        """The coefficients and the basis, at each row."""
        coefficients = Machine(self._coefficients[0], constants, x.shape[1])(x)
        monomials = np.column_stack([np.ones(len(x)), x])[:, self._basis.monomial]
        return coefficients, coefficients * monomials

    def _uncoupled(self, matrix: sparse.csr_array, mean: Array) -> sparse.csr_array:
        """The matrix with its couplings removed, so that each coordinate sees the others' means."""
        coo = matrix.tocoo()
        a, b = self._basis.monomial[coo.row], self._basis.monomial[coo.col]
        cut = (a != b) & (a > 0) & (b > 0)
        force = np.bincount(coo.row[cut], coo.data[cut] * mean[coo.col[cut]], mean.size)
        kept = sparse.csr_array((coo.data[~cut], (coo.row[~cut], coo.col[~cut])), coo.shape)
        return kept + self._basis.linear(force)

    def _remainder(
        self, parts: list[Quadratic], coefficients: Array, basis: Array, x: Array, gradients: Array
    ) -> Quadratic:
        """A parabola in each coordinate, for the terms of ℓ that could not be read."""
        d = x.shape[1]
        monomial = self._basis.monomial
        n = monomial.size
        y = np.ascontiguousarray(basis.T)
        forces = sum((p.matrix @ y - p.wide.T @ (p.wide @ y) for p in parts), 0 * y)
        owners = sparse.csr_array((np.ones(n), (monomial, np.arange(n))), (1 + d, n))
        rest = gradients - (owners @ (forces * coefficients.T))[1:].T
        centre = x.mean(axis=0)
        bend = np.minimum(np.mean((x - centre) * rest, axis=0), -FAINT) / x.var(axis=0)
        own = np.searchsorted(monomial, 1 + np.flatnonzero(self._free))
        diagonal, slope = np.zeros((2, n))
        diagonal[own] = bend[self._free]
        slope[own] = (rest.mean(axis=0) - bend * centre)[self._free]
        matrix = sparse.diags_array(diagonal).tocsr() + self._basis.linear(slope)
        return Quadratic(matrix, sparse.csr_array((0, n)), 0, True)

    def _factor(
        self, lean: bool, matrix: sparse.csr_array, wide: sparse.csr_array, most_entries: float
    ) -> Bijector | None:
        bound = abs(self._change).T @ abs(matrix) @ abs(self._change)
        matrix = self._change.T @ matrix @ self._change
        rows = sparse.coo_array(wide @ self._change)
        if not (np.isfinite(matrix.data).all() and np.isfinite(rows.data).all()):
            return None
        terms = sparse.csr_array(matrix * (abs(matrix) > CANCELLED * bound)).tocoo()
        first = self._residual_keys[np.append(terms.row, rows.col)]
        second = np.append(self._residual_keys[terms.col], (-1 - rows.row.astype(np.int64)) << 32)
        parts = ((first >> 32) - 1, (second >> 32) - 1, first & 0xFFFFFFFF, second & 0xFFFFFFFF)
        i, j, left, right = parts
        # Terms of one kind come together, so that their registers are in a row.
        order = np.lexsort((i, j, i == j, j < 0, left, right))
        i, j, left, right, weight = (
            each[order] for each in (*parts, np.append(terms.data, rows.data))
        )
        weight[(i == j) & np.isin(i, i[j < -1])] *= 1 + _RIDGE
        # A coordinate on its own, with a fixed precision, is the linear metric's business.
        member = np.zeros(self.scales.size + 1, bool)
        member[i[(left + right > 0) | ((i != j) & (j != -1))]] = True
        member &= np.isin(np.arange(member.size), i[i == j])
        member[-1] = True  # which -1 reads
        keep = (i >= j) & (i >= 0) & member[i] & member[np.maximum(j, -1)]
        if not keep.any():
            return None
        entries = Entries(i[keep], j[keep], left[keep], right[keep])
        bijector = self._factorised(lean, entries, most_entries)
        return bijector and weighted(bijector, np.where(j < 0, weight, -weight)[keep])

    def _factorised(self, lean: bool, entries: Entries, most: float) -> Bijector | None:
        """The last answer is kept, or the limit that it passed."""
        pattern = np.stack(entries).tobytes()
        last, known = self._known.get(lean, (b"", 0.0))
        if last != pattern or (isinstance(known, float) and most > 2 * known):
            try:
                known = factorised(self._builder.copy(), entries, self._residuals, most)
            except TooLargeError:
                known = float(most)
            self._known[lean] = pattern, known
        return None if isinstance(known, float) else known
