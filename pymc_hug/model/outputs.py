"""The variables of a trace, as a compiled function of the flat vector."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_hug.compiler.function import Function
from pymc_hug.compiler.graph import graphs
from pymc_hug.compiler.graph.distances import with_fixed_distances
from pymc_hug.compiler.graph.gaussians import with_closed_forms
from pymc_hug.compiler.graph.internals import LOCK
from pymc_hug.compiler.graph.interpreter import Interpreter
from pymc_hug.compiler.llvm.program import Instance
from pymc_hug.core.arrays import Array
from pymc_hug.model.initial import Point
from pymc_hug.model.slow_parts import announce_outputs

_PAIRED = ("int64", "uint64", "complex64", "complex128")  # One float64 cannot hold these.
_WORD = 2**32


class Outputs:
    """The `wanted` tensors, which a result records, as a function of the `variables`."""

    def __init__(
        self, model: Model, variables: Sequence[Variable], wanted: Sequence[Variable]
    ) -> None:
        self.dtypes = {tensor.name: tensor.dtype for tensor in wanted}
        # A variable with no transform is a piece of x itself.
        self._variables = variables
        self._computed = [t for t in wanted if t not in variables]
        tensors = [pt.as_tensor(t, allow_xtensor_conversion=True) for t in self._computed]
        # The leading zero turns to NaN if anything in the graph raises.
        outputs = [pt.zeros(()), *map(_encoded, tensors)]
        self._outputs = outputs
        self._interpreters: list[Interpreter] = []
        self._function = None
        if tensors:
            quicker = with_closed_forms(with_fixed_distances(outputs), variables)
            names = [each.name for each in self._computed]
            told = partial(announce_outputs, model, dict(zip(names, tensors, strict=True)))
            self._function = Function(variables, quicker, (), model.check_bounds, announce=told)

    def reader(self, point: Point) -> "OutputReader":
        """A reader for one thread, for the present data and the shapes in `point`."""
        values = {variable: point[variable.name] for variable in self._variables}
        shapes = [[(v.name, np.shape(value)) for v, value in values.items()], []]
        if not self._function:
            return OutputReader(self.dtypes, shapes, None, None)
        program, found, *_ = self._function.linked(values)
        shapes[1] = [(t.name, shape) for t, shape in zip(self._computed, found[1:], strict=True)]
        return OutputReader(self.dtypes, shapes, Instance(program), partial(self._slowly, shapes))

    def _slowly(self, layouts: list[list], row: Array) -> Array:
        """The program's result for a draw at which it has raised, by PyTensor's own Python.

        That has integers of 64 bits. If it fails too, the error names the deterministic.
        """
        sizes = [math.prod(shape) for _, shape in layouts[0]]
        parts = zip(self._variables, np.split(row, np.cumsum(sizes)), layouts[0], strict=False)
        arguments = [part.astype(v.dtype).reshape(shape) for v, part, (_, shape) in parts]
        results = [np.zeros(1)]
        with LOCK:
            self._interpreters = self._interpreters or [
                Interpreter(self._variables, graphs.for_linking([each]))
                for each in self._outputs[1:]
            ]
            for function, (name, shape) in zip(self._interpreters, layouts[1], strict=True):
                try:
                    (value,) = function(*arguments)
                except Exception as error:  # whatever the model's own Ops raise
                    raise _failure(name, f"raised {error!r}") from error
                if value.shape != shape:
                    raise _failure(name, "changed its shape")
                results.append(value.ravel())
        return np.concatenate(results, dtype=float)


class OutputReader:
    """Evaluates the outputs at draws.

    `layouts` has the names and shapes of the pieces of x, and of the instance's result.

    `slowly` gives that result for one draw at which the instance raises.
    """

    def __init__(
        self,
        dtypes: dict[str, str],
        layouts: list[list],
        instance: Instance | None,
        slowly: Callable[[Array], Array] | None,
    ) -> None:
        self._slowly = slowly
        self.dtypes = dtypes
        self._layouts = layouts
        self._instance = instance
        self._places: dict[str, tuple[int, slice, tuple[int, ...]]] = {}
        for source, layout in enumerate(layouts):
            start = source
            for name, shape in layout:
                self._places[name] = source, slice(start, start := start + math.prod(shape)), shape
        self._paired = {n for n, dtype in dtypes.items() if dtype in _PAIRED and self._places[n][0]}
        self.shapes = {name: self._places[name][2][name in self._paired :] for name in dtypes}
        self.is_native = not (instance and instance.callbacks)

    def twin(self) -> "OutputReader":
        instance = self._instance and self._instance.twin()
        return OutputReader(self.dtypes, self._layouts, instance, self._slowly)

    def _computed(self, rows: Array) -> Array:
        assert self._instance
        assert self._slowly
        with suppress(FloatingPointError):
            if not np.isnan((results := self._instance.rows(rows))[:, 0]).any():
                return results
        if len(rows) == 1:
            return self._slowly(rows[0])[None]
        return np.concatenate([self._computed(row[None]) for row in rows])

    def __call__(self, rows: Array) -> dict[str, np.ndarray]:
        """The outputs, by name, for many draws in one call."""
        sources = [rows]
        values = {}
        if self._instance:
            sources.append(self._computed(rows))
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


def _failure(name: str, what: str) -> ValueError:
    return ValueError(
        f"The deterministic '{name}' {what} at one of the draws. Mend it, or leave it out of "
        "var_names."
    )
