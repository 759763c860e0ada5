"""The variables of a trace, as a compiled function of the flat vector."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_hug.core.arrays import Array
from pymc_hug.model import graphs, internals
from pymc_hug.model.function import CompiledFunction
from pymc_hug.model.indices import DataIndices
from pymc_hug.model.initial import Point
from pymc_hug.runtime.pointer import OK, call_rows

_PAIRED = ("int64", "uint64", "complex64", "complex128")  # One float64 cannot hold these.
_WORD = 2**32


class Outputs:
    """`wanted` are tensors of `variables`, which have the shapes that they have in `point`."""

    def __init__(
        self, model: Model, variables: Sequence[Variable], wanted: Sequence[Variable], point: Point
    ) -> None:
        self.dtypes = {tensor.name: tensor.dtype for tensor in wanted}
        shapes = [np.shape(point[variable.name]) for variable in variables]
        starts = np.cumsum([0, *map(math.prod, shapes)])
        self._pieces = [
            (v, slice(start, start + math.prod(shape)), shape)
            for v, shape, start in zip(variables, shapes, starts, strict=False)
        ]
        # A variable with no transform is a piece of x itself.
        self._plain = {v.name: (piece, shape) for v, piece, shape in self._pieces if v in wanted}
        self._ranks = {t.name: t.ndim for t in wanted if t.name not in self._plain}
        self._computed: dict[str, tuple[slice, tuple[int, ...]]] = {}
        self._function, self._size = None, 0
        if tensors := [t for t in wanted if t.name in self._ranks]:
            tensors = [pt.as_tensor(t, allow_xtensor_conversion=True) for t in tensors]
            # The leading zero turns to NaN if anything in the graph raises.
            outputs = [pt.zeros(1), *(t.shape for t in tensors), *map(_encoded, tensors)]
            rewrites = [internals.bounds_rewrite(model.check_bounds)]
            with internals.LOCK:
                self._indices = DataIndices(tensors, variables)
                x, outputs = graphs.flatten_inputs(outputs, variables, shapes)
                self._function = CompiledFunction(x, outputs, rewrites=rewrites)

    @property
    def is_native(self) -> bool:
        return self._function is None or self._function.callback is None

    def shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        """Read the present data, and return the shape of each variable."""
        if self._function:
            self._indices.check(
                {v: x[piece].reshape(shape).astype(v.dtype) for v, piece, shape in self._pieces}
            )
            self._function.refresh({}, force=True)
            out, first = self._function(x), 1
            self._size, start = out.size, 1 + sum(self._ranks.values())
            if np.isnan(out[0]):
                raise _failure()
            for name, rank in self._ranks.items():
                shape = tuple(map(int, out[first : first + rank]))
                stop = start + math.prod(shape) * (2 if self.dtypes[name] in _PAIRED else 1)
                self._computed[name], first, start = (slice(start, stop), shape), first + rank, stop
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
            name: _decoded(array[:, piece], self.dtypes[name]).reshape(len(rows), *shape)
            for array, places in sources
            for name, (piece, shape) in places.items()
        }


def _encoded(tensor: Variable) -> Any:
    if tensor.dtype not in _PAIRED:
        return tensor
    if "complex" in tensor.dtype:
        return pt.concatenate([tensor.real.ravel(), tensor.imag.ravel()])
    word = np.array(_WORD, tensor.dtype)
    return pt.concatenate([(tensor // word).ravel(), (tensor % word).ravel()])


def _decoded(columns: Array, dtype: str) -> np.ndarray:
    if dtype not in _PAIRED:
        return columns
    first, second = np.split(columns.astype(dtype), 2, axis=1)
    return first + 1j * second if "complex" in dtype else first * _WORD + second


def _failure(cause: object = None) -> ValueError:
    return ValueError(
        f"A deterministic raised {cause or 'an error'!r} or changed its shape at one of the draws. "
        "Mend it, or leave it out of var_names."
    )
