"""A model's log-density as a compiled function of one flat vector."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import config

from pymc_hug.compilation import graphs, internals
from pymc_hug.compilation.background import Background
from pymc_hug.compilation.copies import Copies
from pymc_hug.compilation.function import CompiledFunction
from pymc_hug.compilation.reader import Reader
from pymc_hug.maps.lens import Lens
from pymc_hug.maps.structure import Structure
from pymc_hug.compilation.sources import RandomGraphError
from pymc_hug.kernels import layout
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.pointer import Handle

Point = dict[str, np.ndarray]

_RANDOM = (
    "The model's log-density is random, as it is with pm.Minibatch or an unregistered random "
    "variable, so the chain would have the wrong distribution. Use the full data and a "
    "deterministic log-density, or use pm.fit."
)


class Density:
    """``[ℓ, ∇ℓ, f, J]`` for `variables` with the shapes that they have in `point`.

    `constraints` are tensors of value variables. It is a chain's `Target`.
    """

    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        constraints: Sequence[Any],
        point: Point,
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        self._model, self._layout, self.d = model, [], 0
        for variable in variables:
            shape = np.shape(point[variable.name])
            piece = slice(self.d, self.d + math.prod(shape))
            self._layout.append((variable.name, piece, shape, variable.dtype))
            self.d = piece.stop
        joined = [pt.concatenate(list(constraints))] if constraints else []
        lp, *joined = graphs.stabilise([model.logp(), *joined])
        try:
            outputs = [lp, *graphs.gradients(lp, variables)]
            for f in joined:
                outputs += [f, graphs.jacobian(f, variables)]
        except graphs.NO_GRADIENT as error:
            raise ValueError(_no_gradient([lp, *joined], variables, error)) from error
        self._reader = Reader(lp, variables, model.value_vars, point)
        x, outputs = graphs.flatten_inputs(outputs, variables, [row[2] for row in self._layout])
        others = [variable for variable in model.value_vars if variable not in variables]
        rewrites = [internals.bounds_rewrite(model.check_bounds)]
        mode = internals.running_mode((compile_kwargs or {}).get("mode") or config.mode, rewrites)
        try:
            self._background = rest = Background(x, outputs, others, mode)
            self.function = CompiledFunction(x, rest.outputs, rest.inputs, rewrites, compile_kwargs)
        except RandomGraphError:
            raise ValueError(_RANDOM) from None
        copies = Copies(model, variables, point)
        self.periods, self.canonical, self._point = copies.periods, copies.canonical, point
        self.variables = [(name, math.prod(shape)) for name, _, shape, _ in self._layout]
        sizes = [size for _, size in self.variables]
        self.sizes, self.lens = np.repeat(sizes, sizes), Lens()

    def cost(self) -> float:
        return self._reader.cost()

    def structure(self) -> Structure | None:
        return self._reader.structure(self.periods > 0)

    @property
    def handle(self) -> Handle:
        return self.function.handle

    def refresh(self, point: Point, force: bool = False) -> bool:
        """Read the data, and other steps' variables from `point`. Say whether any changed."""
        self._point = point
        if force:
            self._reader.check_data()
        return self.function.refresh(self._background.values(point, force), force)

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

    def evaluate(self, x: Array) -> Array:
        """The function's output, or one NaN if it raised."""
        try:
            return self.function(x)
        except FloatingPointError:
            return np.full(1, np.nan)

    def require_repeatable(self, x: Array, values: Array) -> None:
        """Catch a Python Op that draws random numbers of its own."""
        if self.function.callback and values.size > 1:
            again = self.evaluate(x)
            if not np.allclose(again[0], values[0], rtol=1e-12, atol=1e-9, equal_nan=True):
                raise ValueError(_RANDOM)

    def fault(self, x: Array, values: Array) -> str:
        """Say which variables keep `values`, the output at `x`, from being finite."""
        if np.isfinite(values[0]):
            gradient = values[layout.gradient(self.d)]
            bad = [row[0] for row in self._layout if not np.isfinite(gradient[row[1]]).all()]
            what = f"the gradient for {_quoted(bad)}" if bad else "a constraint or its Jacobian"
            return f"{what} is not finite"
        try:
            terms = self._model.point_logps(self.update(self._point, x))
        except Exception as error:  # whatever the model's own Ops raise
            return f"the log-density raises {error!r}"
        bad = [name for name, term in terms.items() if not np.isfinite(term)]
        return f"the log-density of {_quoted(bad)} is not finite" if bad else "its gradient raises"


def _quoted(names: Sequence[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def _no_gradient(outputs: Sequence[Any], variables: Sequence[Any], error: Exception) -> str:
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
