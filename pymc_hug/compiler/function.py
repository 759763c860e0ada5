"""A PyTensor graph that the kernels can call, linked again whenever its data or shapes change."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.type import TensorType

from pymc_hug.compiler.foreign import ForeignFunction, warn_of_python
from pymc_hug.compiler.frontend.dtypes import require_exact
from pymc_hug.compiler.frontend.lowering import Lowering
from pymc_hug.compiler.frontend.regions import Regions
from pymc_hug.compiler.frontend.tensors import (
    Shape,
    Tensor,
    Value,
    WholeGraphError,
    as_tensor,
    numbered,
)
from pymc_hug.compiler.graph import graphs, internals
from pymc_hug.compiler.graph.data import digest
from pymc_hug.compiler.graph.faults import defuse
from pymc_hug.compiler.ir import expressions as ex
from pymc_hug.compiler.ir.expressions import Expressions, Node, ancestry
from pymc_hug.compiler.llvm.program import Instance, LogDensityOutputs, Program, SecondEntryNodes
from pymc_hug.runtime.pointer import Counters

Values = Mapping[Variable, NDArray]

_MOST_REGIONS = 6  # Each waits for Numba on its own, so beyond this the whole graph is quicker.


class SecondEntry(NamedTuple):
    """A second entry point, which gives a `row` for any `weights` at the last point evaluated.

    The first entry point also finds the vector `f`, and `weights` has its shape. Usually the row is
    their product with its Jacobian, but it may be any function that is wanted many times at one
    point. It must have its shapes at the `example` of the weights, which is by default all ones.
    """

    f: Variable
    weights: Variable
    row: Sequence[Variable]
    example: NDArray | None = None


class Linked(NamedTuple):
    program: Program
    shapes: list[Shape]  # of the outputs
    foreign: list[ForeignFunction]
    whole: bool = False  # The whole graph is one of them.
    row_sizes: Sequence[int] = ()


class Function:
    """The flattened, joined `outputs` as a function of the flattened, joined `variables`.

    Parameters
    ----------
    others
        Further inputs, which change less often.
    compile_kwargs
        With a ``mode``, the whole graph goes to that back end of PyTensor's.
    second
        A second entry point, which reuses what the first has computed.
    density
        Given if the outputs are a log-density and its gradient.
    announce
        Called with the names of any Ops that have no rule, before they are first compiled.
    """

    def __init__(
        self,
        variables: Sequence[Variable],
        outputs: Sequence[Variable],
        others: Sequence[Variable] = (),
        check_bounds: bool = True,
        compile_kwargs: Mapping[str, object] | None = None,
        second: SecondEntry | None = None,
        density: LogDensityOutputs | None = None,
        announce: Callable[[list[str]], None] | None = None,
    ) -> None:
        self._variables = list(variables)
        self._others = list(others)
        self._options = dict(compile_kwargs or {})
        self._check_bounds = check_bounds
        self._weights = second and second.weights
        self._density = density
        self._announce = announce
        self._example = second.example if second else None
        n = len(outputs)
        every = [*outputs, *((second.f, *second.row) if second else ())]
        every = clone_replace(every, self._options.pop("givens", None) or {})
        with internals.building():
            every = graphs.for_linking(every)
        self._outputs = every[: n + bool(second)]
        self._row = every[n + 1 :]
        self._shared = [leaf for leaf in graph_inputs(every) if isinstance(leaf, SharedVariable)]
        self._forget()

    def _forget(self) -> None:
        self._regions = Regions(self._check_bounds, self._options)
        self._warned = False
        self._linked: Linked | None = None
        self._key: object = None
        self._seen: list[NDArray] = []
        self._live: list[Variable] = []  # shared variables that have changed within a chain
        self._defused: dict[int, tuple[list[Variable], list[Variable]]] = {}  # by their number

    def __getstate__(self) -> dict[str, object]:
        # Addresses mean nothing in another process.
        return self.__dict__ | {"_linked": None, "_regions": None, "_seen": []}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self._forget()
        self._warned = True

    def linked(self, point: Values, force: bool = True) -> Linked:
        """The program for the present data, and for the shapes in `point`.

        A shared array that was edited in place is noticed only with `force`. Without it, one that
        has been replaced becomes an input, since it will probably change again.
        """
        values = [internals.storage(variable)[0] for variable in self._shared]
        if self._linked and not force:
            pairs = zip(self._shared, values, self._seen, strict=True)
            if not (changed := [variable for variable, new, old in pairs if new is not old]):
                return self._linked
            dense = (v for v in changed if type(v.type) is TensorType and v.dtype == "float64")
            self._live = list(dict.fromkeys([*self._live, *dense]))
        point = {**point, **{variable: variable.get_value(borrow=True) for variable in self._live}}
        fixed = [x for v, x in zip(self._shared, values, strict=True) if v not in self._live]
        shapes = [np.shape(point[v]) for v in (*self._variables, *self._others, *self._live)]
        key = (shapes, digest(fixed))
        if not self._linked or key != self._key:
            with internals.building():
                self._linked = self._link(point)
                self._key = key
        self._seen = values
        return self._linked

    def inputs(self, point: Values) -> dict[str, NDArray]:
        """The values of the inputs other than x, by the names that `Instance.set_inputs` takes."""
        values = [
            *(point[v] for v in self._others),
            *(v.get_value(borrow=True) for v in self._live),
        ]
        return {str(index): value for index, value in enumerate(values)}

    def instance(self, point: Values, counters: Counters | None = None) -> Instance:
        instance = Instance(self.linked(point).program, counters)
        instance.set_inputs(self.inputs(point))
        return instance

    def without_rules(self, point: Values) -> list[str]:
        """The names of the Ops that would be left to Numba or Python. Nothing is compiled."""
        try:
            return [each.label for each in self._lowered(point, whole=False)[0]]
        except WholeGraphError as error:
            return list(error.args)

    def _link(self, point: Values) -> Linked:
        try:
            if self._options.get("mode"):
                raise WholeGraphError
            foreign, link = self._lowered(point, whole=False)
            labels = [each.label for each in foreign]
        except WholeGraphError as error:
            foreign, link = self._lowered(point, whole=True)
            labels = list(error.args)
        if labels and self._announce and not self._warned:
            self._announce(labels)
        linked = link()
        if not self._warned:
            warn_of_python(foreign)
        self._warned = True
        return linked

    def _lowered(
        self, point: Values, whole: bool
    ) -> tuple[list[ForeignFunction], Callable[[], Linked]]:
        """The parts that are not ours, and what is left to do, which compiles them too."""
        graph = Expressions()
        point = dict(point)
        given: dict[Variable, Value] = {}
        starts = np.cumsum([0, *(np.size(point[variable]) for variable in self._variables)])
        x = graph.make(ex.INPUT, (), int(starts[-1]), "x")
        for variable, start in zip(self._variables, starts, strict=False):
            shape = np.shape(point[variable])
            given[variable] = Tensor(graph, shape, [x], start + numbered(shape))
        for index, variable in enumerate([*self._others, *self._live]):
            node = graph.make(ex.INPUT, (), np.size(point[variable]), str(index))
            given[variable] = Tensor.of(graph, node, np.shape(point[variable]))
        given |= {variable: point[variable] for variable, value in given.items() if not value.size}
        for variable, value in given.items():
            if "int64" in variable.dtype:
                require_exact(graph, value)
        lowering = Lowering(graph, given, self._check_bounds, self._regions)
        if (key := len(self._live)) not in self._defused:
            self._defused[key] = defuse([*given], self._outputs), defuse([*given], self._row)
        first, late = self._defused[key]

        def lower(outputs: Sequence[Variable]) -> list[Value]:
            if whole:
                return self._regions.of_graph(graph, outputs, lowering.values, point)
            return lowering(outputs, late)

        def flat(values: Sequence[Value]) -> list[Node]:
            return [as_tensor(graph, value).flat() for value in values if value.size]

        values = lower(first)
        entry = None
        row: list[Value] = []
        if self._weights is not None and (f := values.pop()).size:
            weights = graph.make(ex.INPUT, (), f.size, "weights")
            lowering.values[self._weights] = Tensor.of(graph, weights, f.shape)
            point[self._weights] = np.ones(f.shape) if self._example is None else self._example
            entry = SecondEntryNodes(flat([f])[0], weights, flat(row := lower(late)))
        outputs = flat(values)
        nodes = ancestry(
            [
                *outputs,
                *graph.checks,
                *((entry.values, *entry.row) if entry else ()),
            ]
        )
        foreign = [n.data.function for n in nodes if hasattr(n.data, "function")]
        if len(foreign) > _MOST_REGIONS:
            raise WholeGraphError(*(each.label for each in foreign))
        shapes = [value.shape for value in values]

        def link() -> Linked:
            program = Program(graph, x, outputs, entry, self._density)
            return Linked(program, shapes, foreign, whole, [value.size for value in row])

        return foreign, link
