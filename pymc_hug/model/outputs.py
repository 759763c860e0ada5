"""The variables of a trace, as a compiled function of the flat vector."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_hug.core.arrays import Array
from pymc_hug.model.function import Function
from pymc_hug.model.initial import Point
from pymc_hug.runtime.program import Instance

_PAIRED = ("int64", "uint64", "complex64", "complex128")  # One float64 cannot hold these.
_WORD = 2**32


class Outputs:
    """`wanted` are tensors of `variables`."""

    def __init__(
        self, model: Model, variables: Sequence[Variable], wanted: Sequence[Variable]
    ) -> None:
        self.dtypes = {tensor.name: tensor.dtype for tensor in wanted}
        # A variable with no transform is a piece of x itself.
        self._variables, self._computed = variables, [t for t in wanted if t not in variables]
        tensors = [pt.as_tensor(t, allow_xtensor_conversion=True) for t in self._computed]
        # The leading zero turns to NaN if anything in the graph raises.
        outputs = [pt.zeros(()), *map(_encoded, tensors)]
        self._function = Function(variables, outputs, (), model.check_bounds) if tensors else None

    def reader(self, point: Point) -> "OutputReader":
        """For the present data, and the shapes in `point`. It is for one thread."""
        values = {variable: point[variable.name] for variable in self._variables}
        shapes = [[(v.name, np.shape(value)) for v, value in values.items()], []]
        if not self._function:
            return OutputReader(self.dtypes, shapes, None)
        program, found, *_ = self._function.linked(values)
        shapes[1] = [(t.name, shape) for t, shape in zip(self._computed, found[1:], strict=True)]
        return OutputReader(self.dtypes, shapes, Instance(program))


class OutputReader:
    """`layouts` has the names and shapes of the pieces of x, and of the instance's result."""

    def __init__(
        self, dtypes: dict[str, str], layouts: list[list], instance: Instance | None
    ) -> None:
        self.dtypes, self._layouts, self._instance = dtypes, layouts, instance
        self._places: dict[str, tuple[int, slice, tuple[int, ...]]] = {}
        for source, layout in enumerate(layouts):
            start = source
            for name, shape in layout:
                self._places[name] = source, slice(start, start := start + math.prod(shape)), shape
        self._paired = {n for n, dtype in dtypes.items() if dtype in _PAIRED and self._places[n][0]}
        self.shapes = {name: self._places[name][2][name in self._paired :] for name in dtypes}
        self.is_native = not (instance and instance.callbacks)

    def twin(self) -> "OutputReader":
        return OutputReader(self.dtypes, self._layouts, self._instance and self._instance.twin())

    def __call__(self, rows: Array) -> dict[str, np.ndarray]:
        """For many draws in one call."""
        sources, values = [rows], {}
        if self._instance:
            try:
                sources.append(self._instance.rows(rows))
            except FloatingPointError as error:
                raise _failure(f"'s {error}") from None
            if np.isnan(sources[1][:, 0]).any():
                raise _failure(" raised")
        for name, dtype in self.dtypes.items():
            source, piece, shape = self._places[name]
            found = sources[source][:, piece].reshape(len(rows), *shape)
            values[name] = _decoded(found, dtype) if name in self._paired else found
        return values


def _encoded(tensor: Variable) -> Variable:
    if tensor.dtype not in _PAIRED:
        return tensor
    if "complex" in tensor.dtype:
        return pt.stack([tensor.real, tensor.imag])
    word = np.array(_WORD, tensor.dtype)
    return pt.stack([tensor // word, tensor % word])


def _decoded(values: Array, dtype: str) -> np.ndarray:
    first, second = np.moveaxis(values.astype(dtype), 1, 0)
    return first + 1j * second if "complex" in dtype else first * _WORD + second


def _failure(what: str) -> ValueError:
    return ValueError(
        f"A deterministic{what}, or changed its shape, at one of the draws. Mend it, or leave it "
        "out of var_names."
    )
