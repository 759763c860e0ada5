"""Following a graph Op by Op, to see where it is linear or quadratic in the coordinates.

A tensor is a plain array if it depends on no coordinate, a `Form` while it is at most quadratic
in those that are not scales, and otherwise `Opaque`. Nothing here needs to be exact: whatever
map comes of it, the chain's law is the same.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.tensor.elemwise import Elemwise
from scipy import sparse

from pymc_hug.compilation.interpreter import name_of, perform
from pymc_hug.kernels import tape
from pymc_hug.maps.forms import Form, Scales, TooLargeError, added, joined

_MOVES = {
    *("DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Join"),
    *("MakeVector", "Alloc", "SpecifyShape", "ExtractDiag", "Split", "ViewOp", "DeepCopyOp"),
    *("ScalarFromTensor", "TensorFromScalar", "JoinDims", "SplitDims", "Repeat", "Second"),
    *("Identity", "Cast", "SpecifyAssumptions"),
}
_WRITES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_DIRECT = {"Exp": tape.EXP, "Log": tape.LOG, "Sqrt": tape.SQRT, "Softplus": tape.SOFTPLUS}
_DIRECT |= {"Sin": tape.SIN, "Sinh": tape.SINH, "ArcSinh": tape.ASINH}
_LARGEST_MATRIX = 48  # to factorise, at n³ terms


class Opaque(NamedTuple):
    """Some other function of these coordinates."""

    coordinates: np.ndarray


class Product(NamedTuple):
    """The atoms from `first` on: left times right, or with no right, the size of left."""

    first: int
    left: Form
    right: Form | None


class Scaling(NamedTuple):
    """Where a function of `scales` multiplies a form in `scaled` with so many entries."""

    scales: np.ndarray
    scaled: np.ndarray
    entries: int
    distinct: int  # values of the multiplier


class _NoRuleError(Exception):
    pass


class Tracer:
    """`numbers` has the value of every variable at one point, for shapes and for what is frozen."""

    def __init__(self, d: int, numbers: dict[Any, Any]) -> None:
        self.scales, self._d, self._numbers = Scales(d), d, numbers
        self.traced: dict[Any, Form | Opaque] = {}
        self.products: list[Product] = []
        self.scalings: list[Scaling] = []
        self.uses: list[tuple[Any, int]] = []  # each node and input where a form turns opaque

    def visit(self, node: Any) -> None:
        inputs = [self.traced.get(variable) for variable in node.inputs]
        name = name_of(node.op)
        if all(each is None for each in inputs) or name in ("Shape", "Shape_i"):
            return
        real = getattr(node.outputs[0], "dtype", "").startswith("float")
        try:
            if not real:
                raise _NoRuleError
            results = self._rule(node, name)
            self.traced.update(zip(node.outputs, results, strict=True))
        except (_NoRuleError, TooLargeError):
            moving = [i for i, each in enumerate(inputs) if each and not _is_scale(each)]
            if moving:  # Otherwise it depends on scales alone, and is frozen.
                among = np.unique(np.concatenate([self.coordinates(inputs[i]) for i in moving]))
                self.traced.update(dict.fromkeys(node.outputs, Opaque(among)))
                self.uses += [(node, i) for i in moving if real and isinstance(inputs[i], Form)]

    def coordinates(self, value: Any) -> np.ndarray:
        if isinstance(value, Opaque):
            return value.coordinates
        atoms = np.unique(value.atom)
        found = [atoms[(atoms > 0) & (atoms <= self._d)] - 1]
        for first, left, right in self.products:
            if ((atoms >= first) & (atoms < first + left.size)).any():
                found += [self.coordinates(form) for form in (left, right) if form]
        return np.unique(np.concatenate(found))

    def _form(self, variable: Any) -> Form:
        value = self.traced.get(variable)
        if isinstance(value, Opaque):
            raise _NoRuleError
        return value or Form.of(self._numbers[variable])

    def _rule(self, node: Any, name: str) -> list[Form]:
        op, inputs = node.op, node.inputs
        if name in _MOVES or (name in _WRITES and getattr(op, "core_op", op).set_instead_of_inc):
            return (
                [self._form(inputs[1]).spread(self._shape(node))]
                if name == "Second"
                else self._move(node)
            )
        if name in ("Mul", "TrueDiv", "Dot", "SolveTriangular", "CholeskySolve"):
            self._note_scalings(inputs)
        if name == "Switch":
            return [self._switch(node)]
        if name in ("StructuredDot", "Dot") and sparse.issparse(self._numbers[inputs[0]]):
            return [self._sparse_product(node)]
        if name in _WRITES:
            return [added(self._form(inputs[0]), self._scattered(node))]
        forms = [self._form(variable) for variable in inputs]
        if isinstance(op, Elemwise):
            return [self._elementwise(node, name, forms).spread(self._shape(node))]
        return [self._linear_algebra(getattr(op, "core_op", op), name, forms)]

    def _shape(self, node: Any) -> tuple[int, ...]:
        return np.shape(self._numbers[node.outputs[0]])

    def _note_scalings(self, inputs: Sequence[Any]) -> None:
        moving = [(v, t) for v in inputs if (t := self.traced.get(v)) and not _is_scale(t)]
        for variable, factor in moving:
            for _, form in moving:
                if isinstance(form, Form) and form is not factor:
                    scales, scaled = self.coordinates(factor), self.coordinates(form)
                    junior = isinstance(factor, Opaque) or scales.size < scaled.size
                    if junior and not np.isin(scales, scaled).any():
                        distinct = np.unique(self._numbers[variable]).size
                        self.scalings.append(Scaling(scales, scaled, form.size, distinct))

    def _move(self, node: Any) -> list[Form]:
        """Run the Op on the entries' numbers, to see where each goes."""
        forms, arguments, count = [], [], 0
        for variable in node.inputs:
            if getattr(variable, "dtype", "").startswith("float"):
                forms.append(self._form(variable))
                arguments.append(np.asarray(count + forms[-1].places(), variable.dtype))
                count += forms[-1].size
            elif (
                variable in self.traced
                or name_of(node.op) in ("Join", "MakeVector")
                and variable.ndim
            ):
                raise _NoRuleError
            else:
                arguments.append(self._numbers[variable])
        return [joined(forms).take(np.asarray(p, np.int64)) for p in perform(node, arguments)]

    def _scattered(self, node: Any) -> Form:
        if any(variable in self.traced for variable in node.inputs[2:]):
            raise _NoRuleError
        base, _, *index = (self._numbers[variable] for variable in node.inputs)
        change = self._form(node.inputs[1])
        counts, places = (
            perform(node, [np.zeros_like(base), np.asarray(entries, base.dtype), *index])[0]
            for entries in (np.ones(change.shape), change.places())
        )
        if counts.max(initial=0) > 1:
            raise _NoRuleError
        return self.scales.times(Form.of(counts), change.take(places.astype(np.int64)))

    def _switch(self, node: Any) -> Form:
        condition, *branches = node.inputs
        for wall, other in (branches, branches[::-1]):
            if wall not in self.traced and not np.isfinite(self._numbers[wall]).any():
                return self._form(other).spread(self._shape(node))
        if condition in self.traced:
            raise _NoRuleError
        first = np.asarray(self._numbers[condition]) != 0
        parts = [
            self.scales.times(Form.of(m), self._form(v))
            for m, v in zip((first, ~first), branches, strict=True)
        ]
        return added(*parts).spread(self._shape(node))

    def _sparse_product(self, node: Any) -> Form:
        if node.inputs[0] in self.traced:
            raise _NoRuleError
        matrix, form = self._numbers[node.inputs[0]].tocoo(), self._form(node.inputs[1])
        terms = form.take(form.places().reshape(matrix.shape[1], -1)[matrix.col])
        places = matrix.row[:, None] * terms.shape[1] + np.arange(terms.shape[1])
        return self.scales.times(Form.of(matrix.data[:, None]), terms).gathered(
            places, self._shape(node)
        )

    def _times(self, a: Form, b: Form) -> Form:
        if _is_scale(a) or _is_scale(b):
            first = _is_scale(a) and not (_is_scale(b) and a.feature.any())
            return self.scales.times(a, b) if first else self.scales.times(b, a)
        shape = np.broadcast_shapes(a.shape, b.shape)
        return self._atoms(a.spread(shape), b.spread(shape))

    def _atoms(self, left: Form, right: Form | None) -> Form:
        if any(form.atom.max(initial=0) > self._d for form in (left, right) if form):
            raise _NoRuleError
        last = self.products[-1] if self.products else None
        first = last.first + last.left.size if last else 1 + self._d
        self.products.append(Product(first, left, right))
        return Form.of(1.0, atoms=first + left.places())

    def _elementwise(self, node: Any, name: str, forms: list[Form]) -> Form:
        scales, a, b = self.scales, forms[0], forms[-1]
        powers = np.unique(self._numbers[node.inputs[-1]]) if name == "Pow" else np.empty(0)
        power = powers[0] if powers.size == 1 and node.inputs[-1] not in self.traced else None
        if name == "Add":
            return added(*forms)
        if name in ("Sub", "Neg"):
            return added(*forms[:-1], scales.times(Form.of(-1.0), b))
        if name == "Mul":
            return reduce(
                self._times, sorted(forms, key=lambda form: (not _is_scale(form), form.size))
            )
        if name == "TrueDiv" and _is_scale(b):
            return self._times(scales.reciprocal(b), a)
        if name == "Sqr" or power == 2:
            return self._times(a, a)
        if name == "Abs" and not _is_scale(a):
            return self._atoms(a, None)
        if not all(map(_is_scale, forms)):
            raise _NoRuleError
        if name == "Reciprocal" or power in (-1, -2):
            return scales.reciprocal(self._times(a, a) if power == -2 else a)
        return self._function(name, a, b)

    def _function(self, name: str, a: Form, b: Form) -> Form:
        """A function of scales alone."""
        apply, times, plus = self.scales.apply, self.scales.times, lambda f, k: added(f, Form.of(k))

        def sigmoid(factor: float) -> Form:
            softplus = apply(tape.SOFTPLUS, times(Form.of(-factor), a))
            return apply(tape.EXP, times(Form.of(-1.0), softplus))

        rules: dict[str, Callable[[], Form]] = {
            "Pow": lambda: apply(tape.EXP, times(b, apply(tape.LOG, a))),
            "Abs": lambda: apply(tape.SQRT, times(a, a)),
            "Log1p": lambda: apply(tape.LOG, plus(a, 1.0)),
            "Expm1": lambda: plus(apply(tape.EXP, a), -1.0),
            "Cos": lambda: apply(tape.SIN, plus(a, np.pi / 2)),
            "Sigmoid": lambda: sigmoid(1.0),
            "Tanh": lambda: plus(times(Form.of(2.0), sigmoid(2.0)), -1.0),
        }
        if name in _DIRECT:
            return apply(_DIRECT[name], a)
        if name in rules:
            return rules[name]()
        if name in ("Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Clip"):
            return a if a.feature.any() else b  # A bound on a scale is seldom met.
        raise _NoRuleError

    def _linear_algebra(self, op: Any, name: str, forms: list[Form]) -> Form:
        a, b = forms[0], forms[-1]
        if name == "Sum":
            return a.sum(range(len(a.shape)) if op.axis is None else op.axis)
        if name == "CumOp" and op.mode == "add" and len(a.shape) > 0 and op.axis is not None:
            moved = a.take(np.moveaxis(a.places(), op.axis, -1)[..., None])
            if a.shape[op.axis] ** 2 > 500_000:
                raise _NoRuleError
            sums = self._dot(Form.of(np.tri(a.shape[op.axis])), moved)
            return sums.take(np.moveaxis(sums.places()[..., 0], -1, op.axis))
        if name == "Dot":
            return self._dot(a, b)
        if not _is_scale(a) or len(a.shape) < 2 or a.shape[-1] > _LARGEST_MATRIX:
            raise _NoRuleError
        if name == "Cholesky":
            return _transposed(self.scales.cholesky(a), not op.lower)
        if name not in ("SolveTriangular", "CholeskySolve"):
            raise _NoRuleError
        inverse = self.scales.inverse(_transposed(a, not op.lower))
        columns = b.take(b.places()[..., None]) if op.b_ndim == 1 else b
        if name == "CholeskySolve":
            result = self._dot(_transposed(inverse, True), self._dot(inverse, columns))
        else:
            result = self._dot(_transposed(inverse, not op.lower), columns)
        return result._replace(shape=result.shape[:-1]) if op.b_ndim == 1 else result

    def _dot(self, a: Form, b: Form) -> Form:
        if len(b.shape) == 1:
            return self._times(a, b).sum([-1])
        left, right = (*a.shape, 1), (*b.shape[:-2], *(1,) * (len(a.shape) > 1), *b.shape[-2:])
        return self._times(a._replace(shape=left), b._replace(shape=right)).sum([-2])


def _is_scale(value: Form | Opaque) -> bool:
    return isinstance(value, Form) and not value.atom.any()


def _transposed(form: Form, wanted: bool) -> Form:
    return form.take(np.swapaxes(form.places(), -1, -2)) if wanted else form
