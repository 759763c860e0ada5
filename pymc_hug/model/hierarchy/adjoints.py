"""The derivatives of the terms that are no polynomials, in the polynomials that they read."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile.ops import view_op
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort

from pymc_hug.compiler.graph import ops
from pymc_hug.compiler.graph.interpreter import Interpreter
from pymc_hug.core.arrays import Array
from pymc_hug.model.hierarchy.tracing import Tracer
from pymc_hug.reparam.builder import ONE
from pymc_hug.reparam.polynomials import Polynomial

_CHUNK = 200_000  # numbers in the largest array while adjoints are evaluated


def is_quick(variable: Variable) -> bool:
    return all(ops.is_builtin(node.op) for node in toposort([variable]))


class Adjoints:
    """The derivatives of opaque terms in the `polynomials` that they are functions of.

    Attributes
    ----------
    given
        What a call is told the values of, since only a loop could compute them.
    """

    def __init__(
        self,
        tracer: Tracer,
        terms: Sequence[Variable],
        variables: Sequence[Variable],
        point: Mapping[Variable, NDArray],
        given: Sequence[Variable],
    ) -> None:
        uses = set(tracer.uses)
        new = {variable: variable for variable in given}
        marks = dict[Variable, Variable]()
        for node in toposort(terms, blockers=given):
            inputs = [new.get(variable, variable) for variable in node.inputs]
            for i, variable in enumerate(node.inputs):
                if (node, i) in uses:  # The mark keeps these uses apart from the linear ones.
                    if variable not in marks:
                        marks[variable] = view_op(inputs[i])
                    inputs[i] = marks[variable]
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
        total = pt.add(*(new[term] for term in terms), 0.0)
        options = {"disconnected_inputs": "ignore", "return_disconnected": "none"}
        adjoints = pytensor.grad(total, list(marks.values()), **options)
        found = {v: a for v, a in zip(marks, adjoints, strict=True) if a is not None}
        # The derivative of an incomplete gamma or beta function is a series, too slow to interpret.
        self.skipped = [v for v, adjoint in found.items() if not is_quick(adjoint)]
        self.polynomials = list[Polynomial]()
        sums = list[Variable]()
        traced = {v: cast(Polynomial, tracer.traced[v]) for v in found if v not in self.skipped}
        # A term may read one predictor in several forms, as a logit and minus that logit.
        for variable in sorted(traced, key=lambda v: -_varying(traced[v]).row.size):
            for place, earlier in enumerate(self.polynomials):
                if (multiples := _multiples(traced[variable], earlier)) is not None:
                    sums[place] += multiples * found[variable]
                    break
            else:
                self.polynomials.append(traced[variable])
                sums.append(found[variable])
        self.given = [cast(Polynomial, tracer.traced[variable]) for variable in given]
        inputs = [*variables, *given]
        self._shapes = [np.shape(tracer.numbers[variable]) for variable in inputs]
        self._others = {v: value for v, value in point.items() if v not in variables}
        rows = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs]
        self._dtypes = [v.dtype for v in inputs]
        batched = vectorize_graph(sums, dict(zip(inputs, rows, strict=True)))
        self._function = Interpreter([*rows, *self._others], batched)
        self._chunk = max(1, _CHUNK // max(getattr(v, "size", 1) for v in tracer.numbers.values()))

    def __call__(self, x: Array) -> Array:
        """The adjoints for rows of the coordinates, and then of all that is `given`."""
        stops = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])[:-1]
        chunks = []
        for rows in np.split(x, range(self._chunk, len(x), self._chunk)):
            parts = zip(np.split(rows, stops, axis=1), self._shapes, self._dtypes, strict=True)
            inputs = [part.reshape(len(rows), *shape).astype(dtype) for part, shape, dtype in parts]
            adjoints = self._function(*inputs, *self._others.values())
            columns = [
                np.broadcast_to(adjoint, (len(rows), *polynomial.shape)).reshape(len(rows), -1)
                for adjoint, polynomial in zip(adjoints, self.polynomials, strict=True)
            ]
            chunks.append(np.hstack([np.empty((len(rows), 0)), *columns]))
        return np.vstack(chunks)


def _varying(polynomial: Polynomial) -> Polynomial:
    return polynomial.only((polynomial.monomial > 0) | (polynomial.coefficient != ONE))


def _multiples(a: Polynomial, b: Polynomial) -> Array | None:
    """The number that each entry of `b` is multiplied by in `a`, if they differ in no other way."""
    a, b = map(_varying, (a, b))
    b = b.only(np.isin(b.row, a.row))
    if a.shape != b.shape or not all(map(np.array_equal, a[1:-1], b[1:-1])):
        return None
    multiples = np.zeros(a.size)
    multiples[a.row] = a.weight / b.weight
    is_exact = np.allclose(multiples[a.row] * b.weight, a.weight, 1e-13, 0.0)
    return multiples.reshape(a.shape) if is_exact else None
