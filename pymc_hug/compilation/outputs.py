"""The variables of a trace, as a compiled function of the flat vector."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_hug.compilation import graphs, internals
from pymc_hug.compilation.density import Point
from pymc_hug.compilation.function import CompiledFunction
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.pointer import OK, call_rows


class Outputs:
    """`wanted` are tensors of `variables`, which have the shapes that they have in `point`."""

    def __init__(
        self, model: Any, variables: Sequence[Any], wanted: Sequence[Any], point: Point
    ) -> None:
        self.dtypes = {tensor.name: tensor.dtype for tensor in wanted}
        shapes = [np.shape(point[variable.name]) for variable in variables]
        starts = np.cumsum([0, *map(math.prod, shapes)])
        # A variable with no transform is a piece of x itself.
        self._plain = {
            v.name: (slice(start, start + math.prod(shape)), shape)
            for v, shape, start in zip(variables, shapes, starts, strict=False)
            if v in wanted
        }
        self._ranks = {t.name: t.ndim for t in wanted if t.name not in self._plain}
        self._computed: dict[str, tuple[slice, tuple[int, ...]]] = {}
        self._function, self._size = None, 0
        if tensors := [t for t in wanted if t.name in self._ranks]:
            tensors = [pt.as_tensor(t, allow_xtensor_conversion=True) for t in tensors]
            # The leading zero turns to NaN if anything in the graph raises.
            outputs = [pt.zeros(1), *(t.shape for t in tensors), *tensors]
            rewrites = [internals.bounds_rewrite(model.check_bounds)]
            with internals.LOCK:
                x, outputs = graphs.flatten_inputs(outputs, variables, shapes)
                self._function = CompiledFunction(x, outputs, rewrites=rewrites)

    @property
    def is_native(self) -> bool:
        return self._function is None or self._function.callback is None

    def shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        """Read the present data, and return the shape of each variable."""
        if self._function:
            self._function.refresh({}, force=True)
            out, first = self._function(x), 1
            self._size, start = out.size, 1 + sum(self._ranks.values())
            if np.isnan(out[0]):
                raise _failure()
            for name, rank in self._ranks.items():
                shape = tuple(map(int, out[first : first + rank]))
                self._computed[name] = slice(start, start + math.prod(shape)), shape
                first, start = first + rank, start + math.prod(shape)
        return {name: (self._plain | self._computed)[name][1] for name in self.dtypes}

    def __call__(self, rows: Array) -> dict[str, Array]:
        """For many draws in one call, from any thread if `is_native`."""
        sources = [(rows, self._plain)]
        if self._function:
            out = np.empty((len(rows), self._size))
            with self._function.guard():
                status = call_rows(self._function.handle.copy(), np.ascontiguousarray(rows), out)
            if status != OK or np.isnan(out[:, 0]).any():
                raise _failure(self._function.callback and self._function.callback.error)
            sources.append((out, self._computed))
        return {
            name: array[:, piece].reshape(len(rows), *shape)
            for array, places in sources
            for name, (piece, shape) in places.items()
        }


def _failure(cause: object = None) -> ValueError:
    return ValueError(
        f"A deterministic raised {cause or 'an error'!r} or changed its shape at one of the draws. "
        "Mend it, or leave it out of var_names."
    )
