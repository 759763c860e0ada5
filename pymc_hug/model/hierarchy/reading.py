"""Reading from a log-density's graph which coordinates are scales, and the law of the rest."""

import copy
import math
from collections.abc import Mapping, Sequence, Set

import numpy as np
import pytensor.scalar as ps
from numpy.typing import NDArray
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.math import Sum

from pymc_hug.compiler.graph import graphs, ops
from pymc_hug.compiler.graph.interpreter import Interpreter
from pymc_hug.core.arrays import Mask
from pymc_hug.model.hierarchy.adjoints import Adjoints, is_quick
from pymc_hug.model.hierarchy.centring import centre
from pymc_hug.model.hierarchy.tracing import Opaque, Scaling, Tracer
from pymc_hug.model.unrolling import with_unknown_states
from pymc_hug.reparam.builder import ONE
from pymc_hug.reparam.pieces import Piece
from pymc_hug.reparam.polynomials import Polynomial
from pymc_hug.reparam.structure import Structure

_PASSES = 6  # Each finds the scales that multiply what the last one made linear.
_FEW = 32  # The most noise levels. Each multiplies the size of a bijector.
_LAPLACE = -0.35  # -|z| is near this times z², between its variance and its information


class Reading:
    """The graph of `lp` at a `point`, which has a value for `variables` and all other inputs."""

    def __init__(
        self, lp: Variable, variables: Sequence[Variable], point: Mapping[Variable, NDArray]
    ) -> None:
        self._variables = variables
        self._point = point
        self._loops = dict[Variable, Variable]()
        terms = _terms(with_unknown_states(graphs.plain([lp])[0], self._loops))
        self._terms = list(filter(is_quick, terms))
        self._unread = len(terms) - len(self._terms)
        self._interpreter = Interpreter(list(point), self._terms)
        self._without_data: dict[tuple, Structure] = {}
        self.refresh()

    def refresh(self) -> None:
        """Take the model's data as they are now."""
        self._numbers = self._interpreter.everything(*self._point.values())

    def scales(self, fixed: Mask) -> Mask:
        """The coordinates that are `fixed`, and those that set the laws of others."""
        self._trace(self._terms, scales := fixed.copy())
        return scales

    def structure(
        self, fixed: Mask, lower: Set[Variable], upper: Set[Variable], held: Mask
    ) -> Structure:
        """The Gaussian structure of the density.

        The coordinates that are `fixed` are treated as scales, and so never mapped.

        Other bijectors map the `lower` variables before the first layer, and the `upper` ones
        after it, which makes their terms unreadable from then on. That layer leaves what is `held`.
        """
        terms = [term for term in self._terms if lower.isdisjoint(ancestors([term]))]
        complete = not (self._unread or lower or upper)
        layers = list[Structure]()
        sizes = [np.size(self._point[variable]) for variable in self._variables]
        while True:
            layer = self._layer(terms, fixed | (held & (not layers)), complete)
            found = layer.scales = layer.scales & ~fixed
            if layers and not found.any():
                return layers[0]
            if layers:
                layers[-1].above = layer
            layers.append(layer)
            # Scales may have scales of their own. With the rest mapped, their priors show those.
            parts = zip(self._variables, np.split(found, np.cumsum(sizes)[:-1]), strict=True)
            wholly = [part.all() and variable not in upper for variable, part in parts]
            outside = {v for v, inside in zip(self._variables, wholly, strict=True) if not inside}
            terms = [term for term in terms if outside.isdisjoint(ancestors([term]))]
            fixed = ~np.repeat(wholly, sizes)
            complete = False
            if sum(wholly) < 2 or len(layers) == len(sizes):
                return layers[0]

    def _layer(self, terms: Sequence[Variable], scales: Mask, complete: bool) -> Structure:
        """The structure of these terms. If they read no data, as priors mostly do, it is kept."""
        if any(isinstance(leaf, SharedVariable) for leaf in graph_inputs(terms)):
            return self._structure(terms, scales, complete)
        if (key := (*terms, scales.tobytes(), complete)) not in self._without_data:
            self._without_data[key] = self._structure(terms, scales, complete)
        return copy.copy(self._without_data[key])

    def _trace(self, terms: Sequence[Variable], scales: Mask) -> Tracer:
        """Mark more `scales` until no new ones show. Terms with a non-linear loop are left out."""
        nodes = list(toposort(terms))
        given = scales.copy()
        scaled = np.zeros_like(scales)
        summands = _summands(terms)
        shapes = [np.shape(self._point[variable]) for variable in self._variables]
        sizes = np.cumsum([0, *map(math.prod, shapes)])
        for attempt in range(_PASSES):
            tracer = Tracer(scales.size, self._numbers, summands)
            for variable, shape, start in zip(self._variables, shapes, sizes, strict=False):
                number = (1 + start + np.arange(math.prod(shape))).reshape(shape)
                own = scales[number - 1]
                coefficients = np.where(own, number, ONE)
                tracer.traced[variable] = Polynomial.of(1.0, coefficients, number * ~own)
            with np.errstate(all="ignore"):
                centre(tracer, nodes, self._loops)
                for node in nodes:
                    tracer.visit(node)
            if attempt == _PASSES - 1:
                break
            if not _promote(tracer.scalings, scales, scaled):
                # What is still not linear never will be. As a function of scales it can be a mean.
                if not (means := np.concatenate([np.arange(0), *tracer.means])).size:
                    break
                scales[means] = True
        if unknown := {v for v in self._loops if isinstance(tracer.traced.get(v), Opaque)}:
            scales[:] = given
            return self._trace([t for t in terms if unknown.isdisjoint(ancestors([t]))], scales)
        return tracer

    def _structure(self, terms: Sequence[Variable], scales: Mask, complete: bool) -> Structure:
        tracer = self._trace(terms, scales)
        pieces = []
        opaque = []
        for term in terms:
            if isinstance(value := tracer.traced.get(term), Polynomial):
                pieces += _pieces(tracer, value, None)
            elif isinstance(value, Opaque) and value.coordinates.size:
                opaque.append(term)
        states = [v for v in ancestors(terms) if v in self._loops]
        complete &= all(v in tracer.traced for v in states)
        states = [v for v in states if v in tracer.traced]
        adjoints = None
        if opaque:
            adjoints = Adjoints(tracer, opaque, self._variables, self._point, states)
            complete &= not adjoints.skipped
        first = 0
        for polynomial in adjoints.polynomials if adjoints else ():
            owner = first + np.arange(polynomial.size)
            if polynomial.monomial.max(initial=0) > scales.size:
                pieces += _pieces(tracer, polynomial, owner)
            else:
                pieces.append(Piece(polynomial, None, owner))
            first += polynomial.size
        return Structure(tracer.scales, pieces, adjoints, scales, complete, tracer.walks)


def _terms(total: Variable) -> list[Variable]:
    """Scalars that add up to `total`."""
    op = total.owner and ops.core(total.owner.op)
    if isinstance(op, ps.Sub | ps.Neg):
        *plus, minus = map(_terms, total.owner.inputs)
        return [*sum(plus, []), *(-term for term in minus)]
    if isinstance(op, Sum) and (inner := total.owner.inputs[0].owner):
        parts = inner.inputs if isinstance(inner.op, MakeVector) else []
    else:
        parts = total.owner.inputs if isinstance(op, ps.Add) else []
    return [term for part in parts for term in _terms(part)] or [total]


def _summands(terms: Sequence[Variable]) -> set[Variable]:
    """The tensors that the terms are only linear in, so that a sum among them is no residual."""
    found = set(terms)
    curved = set[Variable]()
    for node in reversed(list(toposort(terms))):
        op = ops.core(node.op)
        varying = [v for v in node.inputs if not isinstance(v, Constant)]
        linear = isinstance(op, (ps.Add, ps.Sub, ps.Neg, ps.Switch, Sum, *ops.MOVES))
        linear |= isinstance(op, ps.Mul) and len(varying) == 1
        (found if linear and curved.isdisjoint(node.outputs) else curved).update(varying)
    return found - curved


def _promote(scalings: Sequence[Scaling], scales: np.ndarray, scaled: np.ndarray) -> bool:
    """Mark new scales, and say whether there were any.

    In a prior, which has no more entries than coordinates, every multiplier is one. In a
    likelihood, only a few noise levels are, and never a field that has a scale of its own.
    """
    before = scales.sum()
    priors = [s for s in scalings if s.entries <= s.scaled.size]
    for scaling in priors:
        scaled[scaling.scaled] = True
        scales[scaling.scales] = True
    for scaling in scalings:
        if scaling.distinct <= _FEW or scaling.scales.size <= 2:
            scales[scaling.scales] |= not scaled[scaling.scales].any()
        elif scaling.scales.size <= _FEW and scaling.scaled.size <= 2 * _FEW:
            scales[scaling.scales] |= (
                not scaled[scaling.scales].any() and scaling.distinct <= _FEW**2
            )
    return bool(scales.sum() > before)


def _pieces(tracer: Tracer, polynomial: Polynomial, owner: np.ndarray | None) -> list[Piece]:
    """The terms of a quadratic, as products of linear ones."""
    times = tracer.scales.times
    d = tracer.scales.builder.inputs.size
    pieces = []
    if (linear := polynomial.only((polynomial.monomial > 0) & (polynomial.monomial <= d))).row.size:
        # Row by row, so that no row is wide.
        left = Polynomial.of(linear.weight, linear.coefficient, linear.monomial)
        pieces.append((left, Polynomial.of(np.ones(left.size)), linear.row))
    for first, left, right in tracer.products:
        part = polynomial.only(
            (polynomial.monomial >= first) & (polynomial.monomial < first + left.size)
        )
        if part.row.size:
            left = times(
                Polynomial.of(part.weight, part.coefficient), left.take(part.monomial - first)
            )
            right = (
                right.take(part.monomial - first) if right else times(Polynomial.of(_LAPLACE), left)
            )
            pieces.append((left, right, part.row))
    return [Piece(a, b, None if owner is None else owner[row]) for a, b, row in pieces]
