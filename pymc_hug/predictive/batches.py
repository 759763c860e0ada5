"""A graph that may draw random numbers, evaluated for every draw of a trace.

The graph is cut at its random variables. Our back end computes the parameters of those that are
ready, for a batch of draws; each then draws for the whole batch; and so on to the outputs.
"""

import logging
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_hug.compiler.graph import graphs
from pymc_hug.compiler.graph.internals import building, lower_dims
from pymc_hug.compiler.graph.interpreter import evaluate
from pymc_hug.compiler.graph.rebuilding import rebuilt
from pymc_hug.core import checks
from pymc_hug.core.threads import one_thread, processors, take_turns
from pymc_hug.model.internals import has_users_density
from pymc_hug.model.outputs import OutputReader, Outputs
from pymc_hug.predictive.bulk import draw

Arrays = dict[Variable, np.ndarray]  # whose first axis is the draws'

_log = logging.getLogger("pymc")
_NUMBERS = 100_000  # in a batch, so that it stays in the cache
_PAUSE = 0.05  # seconds between looks at the other threads


class UnsupportedError(Exception):
    """PyMC must do this. The message says why."""


@contextmanager
def or_else(name: str) -> Iterator[None]:
    """Turn an error into a line that says that PyMC takes over. A fault of the call shows there."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Any Op may fail in its own way.
        reason = error if isinstance(error, UnsupportedError) else f"ours raised {error!r:.200}"
        _log.warning(f"pymc_hug is passing this call to pm.{name}, because {reason}.")


class _Stage:
    """Some `tensors`, as a function of the values that are `known` for each draw."""

    def __init__(
        self, model: Model, tensors: Sequence[Variable], known: Sequence[Variable]
    ) -> None:
        self.tensors = tensors
        leaves = set(graph_inputs(tensors))
        self._inputs = [each for each in known if each in leaves]
        moving = graphs.varying(tensors, known)
        computed = [each for each in dict.fromkeys(tensors) if each in moving and each not in known]
        self._fixed = [each for each in tensors if each not in moving]
        self._names = {each: f"output {index}" for index, each in enumerate(computed)}
        named = [each.copy(name) for each, name in self._names.items()]
        self._outputs = Outputs(model, self._inputs, named) if named else None

    def prepared(self, values: Arrays) -> tuple[dict[Variable, Any], OutputReader | None]:
        """What is the same for every draw, and a reader of the rest, for the present data."""
        first = {each: values[each][0] for each in self._inputs}
        fixed = dict(zip(self._fixed, evaluate(self._fixed, first), strict=True))
        point = {each.name: value for each, value in first.items()}
        return fixed, self._outputs.reader(point) if self._outputs else None

    def __call__(self, values: Arrays, reader: OutputReader | None, n: int) -> Arrays:
        """The values of the tensors that differ between draws."""
        found = {each: values[each] for each in self.tensors if each in values}
        if reader:
            rows = np.concatenate([values[v].reshape(n, -1) for v in self._inputs], 1, dtype=float)
            read = reader(rows)
            found |= {
                each: read[name].astype(each.dtype, copy=False)
                for each, name in self._names.items()
            }
        return found


class _Layer(NamedTuple):
    """Random variables whose parameters depend only on earlier ones."""

    nodes: dict[Variable, Apply]  # by the stand-in for each one's draws
    stage: _Stage


class Batched:
    """The `outputs`, as a function of the draws of the `given` variables.

    Raises UnsupportedError if a part of the graph other than a distribution draws random numbers.
    """

    def __init__(
        self, model: Model, outputs: Sequence[Variable], given: Sequence[Variable]
    ) -> None:
        self.given = list(given)
        with building():
            known = [_stand_in(each, index) for index, each in enumerate(given)]
            self._stand_ins = list(known)
            pairs = zip(given, known, strict=True)
            outputs = rebuilt(outputs, replacements={old: _like(old, new) for old, new in pairs})
            outputs = [pt.as_tensor(each, allow_xtensor_conversion=True) for each in outputs]
            if any(hasattr(each.type, "dims") for each in ancestors(outputs)):
                outputs = lower_dims(outputs)
            outputs = graphs.inlined(outputs, _uses_generator)
            self._layers = list[_Layer]()
            while nodes := _ready(outputs):
                draws = [_stand_in(n.outputs[1], len(known) + i) for i, n in enumerate(nodes)]
                parameters = [each for node in nodes for each in node.inputs[1:]]
                stage = _Stage(model, parameters, known)
                self._layers.append(_Layer(dict(zip(draws, nodes, strict=True)), stage))
                known += draws
                drawn = {node.outputs[1]: new for node, new in zip(nodes, draws, strict=True)}
                outputs = _cut(outputs, drawn)
            self._last = _Stage(model, outputs, known)

    def __call__(
        self, arrays: Sequence[np.ndarray], n: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """The outputs for `n` draws of the given variables, the same on any number of cores."""
        values = {
            each: np.asarray(array, each.dtype)
            for each, array in zip(self._stand_ins, arrays, strict=True)
        }
        prepared: list[tuple[dict[Variable, Any], OutputReader | None]] = []
        with one_thread():
            first = {each: array[:1] for each, array in values.items()}
            results = self._batch(first, 1, prepared, rng)
            checks.fits_in_memory(
                n * sum(each.nbytes for each in results) / 8,
                f"A result of {n:,} draws with {sum(each.size for each in results):,} values",
                "Give it some of the draws, as with idata.sel(draw=slice(None, None, 10)).",
            )
            outputs = [np.empty((n, *each.shape[1:]), each.dtype) for each in results]
            for output, result in zip(outputs, results, strict=True):
                output[:1] = result
            size = max(
                1, _NUMBERS // max(1, sum(each.size for each in (*first.values(), *results)))
            )
            starts = range(1, n, size)
            seeds = rng.integers(2**63, size=len(starts))
            is_native = all(reader.is_native for _, reader in prepared if reader)
            nodes = (node for layer in self._layers for node in layer.nodes.values())
            is_stock = not any(has_users_density(node.outputs[1]) for node in nodes)
            threads = processors() if is_native and is_stock else 1
            own = threading.local()

            def turn(index: int) -> bool:
                if not hasattr(own, "prepared"):
                    own.prepared = [(fixed, reader and reader.twin()) for fixed, reader in prepared]
                rows = slice(starts[index], min(starts[index] + size, n))
                batch = {each: array[rows] for each, array in values.items()}
                generator = np.random.default_rng(seeds[index])
                found = self._batch(batch, rows.stop - rows.start, own.prepared, generator)
                for output, result in zip(outputs, found, strict=True):
                    if result.shape[1:] != output.shape[1:]:
                        raise UnsupportedError("the shape of a variable differs between draws")
                    output[rows] = result
                return False

            take_turns(turn, len(starts), threads, lambda: None, _PAUSE)
        return outputs

    def _batch(
        self, values: Arrays, n: int, prepared: list, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """The outputs for a batch, whose `values` get what is drawn. The first fills `prepared`."""
        for index, (nodes, stage) in enumerate([*self._layers, _Layer({}, self._last)]):
            if index == len(prepared):
                prepared.append(stage.prepared(values))
            fixed, reader = prepared[index]
            moving = stage(values, reader, n)
            for stand_in, node in nodes.items():
                if node.inputs[1] in moving:
                    raise UnsupportedError("the shape of a variable depends on another's value")
                values[stand_in] = draw(node, fixed, moving, n, rng)
        return [
            moving[each]
            if each in moving
            else np.broadcast_to(fixed[each], (n, *np.shape(fixed[each])))
            for each in self._last.tensors
        ]


def _stand_in(variable: Variable, index: int) -> Variable:
    if np.dtype(variable.dtype).kind not in "biuf":
        raise UnsupportedError(f"'{variable.name}' is complex")
    return pt.tensor(f"input {index}", dtype=variable.dtype, shape=variable.type.shape)


def _like(variable: Variable, tensor: Variable) -> Variable:
    if not hasattr(variable.type, "dims"):
        return tensor
    from pytensor.xtensor import as_xtensor  # which warns that it is experimental

    return as_xtensor(tensor, dims=variable.type.dims)


def _uses_generator(node: Apply) -> bool:
    return any(isinstance(each.type, RandomType) for each in node.inputs)


def _needed(outputs: Sequence[Variable]) -> list[Apply]:
    """The nodes that the outputs' values need. A generator's past is not among them."""
    generators = [each for each in ancestors(outputs) if isinstance(each.type, RandomType)]
    return list(toposort(outputs, blockers=generators))


def _ready(outputs: Sequence[Variable]) -> list[Apply]:
    """The random variables that depend on no other."""
    ready = []
    late = set[Variable]()
    for node in _needed(outputs):
        is_random = _uses_generator(node)
        if is_random and not isinstance(node.op, RandomVariable):
            raise UnsupportedError(
                "random numbers are drawn inside a loop, or by another kind of Op"
            )
        is_late = not late.isdisjoint(node.inputs[1:] if is_random else node.inputs)
        if is_random and not is_late:
            ready.append(node)
        if is_random or is_late:
            late.update(node.outputs)
    return ready


def _cut(outputs: Sequence[Variable], drawn: Mapping[Variable, Variable]) -> list[Variable]:
    """The outputs with stand-ins for what has been `drawn`, and with no chain of generators."""
    generators = [v for v in ancestors(outputs) if isinstance(v.type, RandomType) and v.owner]
    return rebuilt(outputs, replacements={each: each.type() for each in generators} | dict(drawn))
