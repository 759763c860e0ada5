"""A model's log-density as a compiled function of one flat vector."""

import math
import operator
from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_hug.core.arrays import Array
from pymc_hug.core.target import Hierarchy
from pymc_hug.kernels import layout
from pymc_hug.model import graphs, internals, ops
from pymc_hug.model.background import Background
from pymc_hug.model.constraints import Residual, noise_variables
from pymc_hug.model.copies import Copies
from pymc_hug.model.function import Function, Jacobian
from pymc_hug.model.hierarchy.reader import Reader
from pymc_hug.model.initial import Point
from pymc_hug.model.precision import in_double, is_single
from pymc_hug.model.priors import Priors
from pymc_hug.model.target import ModelTarget
from pymc_hug.model.terms import log_density
from pymc_hug.runtime.program import Instance

_RANDOM = (
    "The model's log-density is random, as it is with pm.Minibatch or an unregistered random "
    "variable, so the chain would have the wrong distribution. Use the full data and a "
    "deterministic log-density, or use pm.fit."
)


class Density:
    """A model's `Facts` and its function, for `variables` with their shapes in `point`."""

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        constraints: Sequence[Residual],
        point: Point,
        compile_kwargs: Mapping[str, object] | None,
    ) -> None:
        self._model, self._point, self._layout, self.d = model, point, [], 0
        for variable in variables:
            shape = np.shape(point[variable.name])
            piece = slice(self.d, self.d + math.prod(shape))
            self._layout.append((variable.name, piece, shape, variable.dtype))
            self.d = piece.stop
        self.variables = [(name, math.prod(shape)) for name, _, shape, _ in self._layout]
        sizes, noisy = [size for _, size in self.variables], noise_variables(constraints, variables)
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        rvs = [model.values_to_rvs[variable] for variable in variables]
        parents = [not set(rvs).isdisjoint(ancestors(rv.owner.inputs)) for rv in rvs]
        self.dependent = np.repeat(parents, sizes)
        self.noise_scales = np.flatnonzero(np.repeat([v in noisy for v in variables], sizes))
        self.standardised = all(each.family for each in constraints)
        self.gaussian = all(each.family in ("normal", "lognormal") for each in constraints)
        self.coarseness = 1.0 if all(v.dtype == "float64" for v in variables) else 1e4
        copies = Copies(model, variables, point)
        self.periods, self.canonical = copies.periods, copies.canonical
        self._compile(variables, constraints, compile_kwargs)

    def _compile(
        self,
        variables: Sequence[Variable],
        constraints: Sequence[Residual],
        compile_kwargs: Mapping[str, object] | None,
    ) -> None:
        model, jacobian = self._model, None
        joined = [pt.concatenate([each.vector for each in constraints])] if constraints else []
        parts, joined = log_density(model, variables, joined)
        lp = parts.total
        self.bounded_time = all(ops.is_builtin(n.op) for n in toposort(graphs.inlined([lp])))
        self._priors: Priors | None = None
        self._terms, self.is_constrained = _terms(model), bool(constraints)
        others = [variable for variable in model.value_vars if variable not in variables]
        if doubles := {v: v.type.clone(dtype="float64")(v.name) for v in variables if is_single(v)}:
            parts, joined = parts.changed(lambda graph: in_double(graph, doubles), joined)
            lp = parts.total
            variables = [doubles.get(variable, variable) for variable in variables]
        weights = [pt.tensor(dtype="float64", shape=f.type.shape) for f in joined]
        try:
            outputs = [lp, *graphs.gradients(lp, variables)]
            for f, each in zip(joined, weights, strict=True):
                outputs += [f, *graphs.gradients((each * f).sum(), variables)]
        except graphs.NO_GRADIENT as error:
            raise ValueError(_no_gradient([lp, *joined], variables, error)) from error
        self._inputs, self._others = [*variables, *others], others
        self._reader = Reader(parts, variables, self._inputs, self._point)
        n, checked = 1 + len(variables), model.check_bounds
        try:
            self._background = rest = Background([*variables, *weights], outputs, others, checked)
            jacobian = (
                Jacobian(rest.outputs[n], weights[0], rest.outputs[n + 1 :]) if joined else None
            )
            self._function = Function(
                variables, rest.outputs[:n], rest.inputs, checked, compile_kwargs, jacobian, True
            )
        except graphs.RandomGraphError:
            raise ValueError(_RANDOM) from None

    def target(self, point: Point, last: ModelTarget | None = None) -> tuple[ModelTarget, bool]:
        """For the present data and other steps' variables, and whether any of those is new.

        A chain's `last` target is used again if it can be, and must not be used after this.
        """
        self._point, force = point, last is None
        if force:
            self._reader.check_data()
        values = self._background.values({v: point[v.name] for v in self._inputs}, force)
        linked = self._function.linked(values, force)
        self._cost, self.foreign = linked.program.bounce_cost, [f.label for f in linked.foreign]
        target = last
        if not target or target.instance.program is not linked.program:
            target = ModelTarget(self, Instance(linked.program, last.counters if last else None))
        return target, target.instance.set_inputs(
            self._function.inputs(values)
        ) or target is not last

    def cost(self) -> float:
        return self._cost

    def hierarchy(self) -> Hierarchy:
        return self._reader.hierarchy(self.periods > 0)

    def is_plausible(self, x: Array, references: Sequence[Array]) -> bool:
        """A loop or a user's Op may never return from a point that the priors all but exclude."""
        if self.bounded_time:
            return True
        with internals.LOCK:
            self._priors = self._priors or Priors(self._model)
        points = [self.update(self._point, each) for each in (x, *references)]
        return self._priors.allow(points[0], points[1:])

    def is_of(self, model: Model) -> bool:
        """Whether the model still has the terms that were compiled."""
        now = _terms(model)
        return len(now) == len(self._terms) and all(map(operator.is_, now, self._terms))

    def fits(self, point: Point) -> bool:
        return all(np.shape(point[name]) == shape for name, _, shape, _ in self._layout)

    def flatten(self, point: Point) -> Array:
        return np.concatenate([np.ravel(point[row[0]]) for row in self._layout], dtype=np.float64)

    def fingerprint(self, point: Point) -> list[bytes]:
        """A copy of the variables' values that is cheap to make and to compare."""
        return [np.asarray(point[row[0]]).tobytes() for row in self._layout]

    def update(self, point: Point, x: Array) -> Point:
        """A new point, with the variables read from `x`."""
        point = dict(point)
        for name, piece, shape, dtype in self._layout:
            point[name] = x[piece].astype(dtype).reshape(shape)
        return point

    def require_repeatable(self, target: ModelTarget, point: Point) -> None:
        """Catch a Python Op that draws random numbers of its own."""
        if not target.is_native:
            first, again = (target.evaluate(self.flatten(point))[0] for _ in range(2))
            if not np.allclose(again, first, rtol=1e-12, atol=1e-9, equal_nan=True):
                raise ValueError(_RANDOM)

    def fault(self, x: Array, values: Array) -> str:
        """Say which variables keep `values`, the output at `x`, from being finite."""
        if np.isfinite(values[0]):
            gradient = values[layout.gradient(self.d)]
            bad = [row[0] for row in self._layout if not np.isfinite(gradient[row[1]]).all()]
            return f"the gradient for {_quoted(bad)} is not finite"
        try:
            terms = self._model.point_logps(self.update(self._point, x))
        except Exception as error:  # whatever the model's own Ops raise
            return f"the log-density raises {error!r}"
        bad = [name for name, term in terms.items() if not np.isfinite(term)]
        return f"the log-density of {_quoted(bad)} is not finite" if bad else "its gradient raises"


def _terms(model: Model) -> list[Variable]:
    """All that the log-density is made from."""
    values = [model.rvs_to_values[rv] for rv in model.basic_RVs]
    return [*model.basic_RVs, *values, *model.potentials, bool(model.check_bounds)]


def _quoted(names: Sequence[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def _no_gradient(
    outputs: Sequence[Variable], variables: Sequence[Variable], error: Exception
) -> str:
    blocked = []
    for variable in variables:
        try:
            graphs.gradients(sum(output.sum() for output in outputs), [variable])
        except graphs.NO_GRADIENT:
            blocked.append(variable.name)
    culprit = graphs.op_without_gradient(error) or str(error).strip().partition("\n")[0]
    return (
        f"The model has no gradient for {_quoted(blocked)}, because of {culprit}. Give that Op a "
        "gradient, or leave those variables out of vars and PyMC will assign them pm.Slice or "
        "pm.Metropolis."
    )
