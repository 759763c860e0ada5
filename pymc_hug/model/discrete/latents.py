"""A step's discrete variables: the terms that each is in, and whether to sum it out or sweep it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from scipy import sparse

from pymc_hug.compiler.function import Function, SecondEntry, Values
from pymc_hug.compiler.graph import graphs
from pymc_hug.compiler.ir.sparsity import Dependence, dependences
from pymc_hug.core import costs
from pymc_hug.kernels.sweeper import NO_COLOURING, Colouring, Plan
from pymc_hug.model.discrete.chains import chain_of
from pymc_hug.model.discrete.factors import Factors, alarm, wall
from pymc_hug.model.discrete.summing import Owned, chain_summed_out, in_place_of, summed_out
from pymc_hug.model.discrete.supports import Support, support
from pymc_hug.model.internals import is_markov_chain

SUMMED = "summed out"
GIBBS = "Gibbs"
METROPOLIS = "Metropolis"
BACKWARD = "backward sampling"
_MOST_SUMMED = 8  # The most values to sum out. Each is a copy of the terms.
_FEW_VALUES = 12  # Gibbs updates are used for up to so many values,
_CHEAP_SWEEP = 3e5  # or while a sweep takes no more nanoseconds than this.
_MOST_STATES = 32  # of a Markov chain that is drawn whole. It costs their square,
_MOST_WEIGHTS = 10_000_000  # and keeps so many numbers for all its steps.
_FEW_COLOURS = 4  # With more, entries are so tied together that they also move in pairs.


class Conditional(NamedTuple):
    """A variable's terms, as a function of the continuous variables and then of the discrete."""

    value: Variable
    function: Function
    plan: Plan
    cost: float  # of a sweep, in nanoseconds
    support: Support
    terms: list[Variable]  # those of the model that it is in
    owned: list[Owned] | None  # their factors, if the variable can be summed out of them


def _route(plan: Plan) -> str:
    return BACKWARD if plan.chain else GIBBS if plan.is_gibbs else METROPOLIS


class Latents:
    """The discrete variables of a step, and how each is to be sampled.

    `terms` are the model's, by the variable or potential that each is of.

    Attributes
    ----------
    conditionals
        In the order of a sweep, which begins with those that are summed out.
    n_summed
        How many are.
    """

    def __init__(
        self,
        model: Model,
        terms: Mapping[Variable, Variable],
        groups: tuple[Sequence[Variable], Sequence[Variable], Sequence[Variable]],
        point: Values,
        may_sum: bool,
    ) -> None:
        self._model = model
        self._terms = terms
        self._point = point
        self._continuous, self._discrete, self._others = groups
        sizes = [point[value].size for value in self._discrete]
        self._starts = dict(zip(self._discrete, np.cumsum([0, *sizes]).tolist(), strict=False))
        self._z = pt.tensor("discrete", dtype="float64", shape=(sum(sizes),))
        self._factors: dict[Variable, Factors] = {}
        found = [self._conditional(value) for value in self._discrete if point[value].size]
        summed: list[Conditional] = []
        for each in sorted(found, key=lambda each: -each.plan.lower.size):
            apart = all(set(each.terms).isdisjoint(other.terms) for other in summed)
            if may_sum and apart and each.owned and each.plan.is_gibbs:
                summed += [each] * (each.plan.width <= _MOST_SUMMED)
        values = [each.value for each in summed]
        self.conditionals = summed + [each for each in found if each.value not in values]
        self.n_summed = len(summed)
        self.swept = [v for v in self._discrete if v not in values]

    @property
    def routes(self) -> dict[str, str]:
        return {
            plan.name: SUMMED if index < self.n_summed else _route(plan)
            for index, plan in enumerate(each.plan for each in self.conditionals)
        }

    def marginal_terms(self) -> dict[Variable, Variable]:
        """The model's, with one in place of all that have a variable that is summed out."""
        terms = dict(self._terms)
        for each in self.conditionals[: self.n_summed]:
            assert each.owned
            terms = {key: term for key, term in terms.items() if term not in each.terms}
            shape = self._point[each.value].shape
            given = (each.value, shape, each.support, each.owned)
            chain = each.plan.chain
            terms[each.value] = (
                chain_summed_out(*given, chain.order) if chain else summed_out(*given)
            )
        return terms

    def _conditional(self, value: Variable) -> Conditional:
        model = self._model
        touching = {key: t for key, t in self._terms.items() if value in graph_inputs([t])}
        factors, rows, ranges = list[Variable](), list[Variable](), list[Variable]()
        for key, term in touching.items():
            if key not in self._factors:
                self._factors[key] = Factors(term, self._discrete, model.check_bounds, self._point)
            parts = self._factors[key]
            factors += [*parts.summands, *parts.conditions, *parts.provisos]
            rows += [*parts.summands, *map(wall, parts.conditions), *map(alarm, parts.provisos)]
            ranges += map(alarm, parts.ranges())
        function = self._function([*rows, *ranges])
        if whole := function.linked(self._point).whole:  # A factor's shape may vary.
            function = self._function([term.sum() for term in touching.values()])
        linked = function.linked(self._point)
        assert (second := linked.program.second)
        found = iter(dependences(second.row, second.weights))
        nothing = Dependence(None, np.arange(0))
        patterns = [(n, next(found) if n else nothing) for n in linked.row_sizes]
        bounds = support(model, value, self._point)
        plan, owners = self._plan(value, patterns, bounds, linked.program.row_cost)
        owned = None
        if owners is not None and not whole:
            is_pair = plan.chain.is_pair if plan.chain else np.zeros(owners.size, bool)
            pieces = (np.split(each, np.cumsum(linked.row_sizes)) for each in (owners, is_pair))
            found_parts = zip(factors, *pieces, strict=False)
            owned = [
                Owned(t, each, bool(pairs.any())) for t, each, pairs in found_parts if each.size
            ]
        each = linked.program.row_cost + costs.SWEEP * sum(linked.row_sizes)
        cost = linked.program.cost + plan.evaluations * each
        return Conditional(value, function, plan, cost, bounds, [*touching.values()], owned)

    def _function(self, rows: Sequence[Variable]) -> Function:
        pieces = {
            value: in_place_of(value, self._z[start : start + here.size].reshape(here.shape))
            for value, start in self._starts.items()
            for here in [self._point[value]]
        }
        tensors = graphs.stabilise(clone_replace(list(rows), pieces))
        late = SecondEntry(pt.zeros(self._z.type.shape), self._z, tensors)
        start = np.concatenate([np.ravel(self._point[value]) for value in self._discrete])
        given = (self._continuous, [pt.zeros(())], self._others, self._model.check_bounds)
        return Function(*given, second=late._replace(example=start.astype(float)))

    def _plan(
        self,
        value: Variable,
        patterns: list[tuple[int, Dependence]],
        bounds: Support,
        cost: float,
    ) -> tuple[Plan, np.ndarray | None]:
        """The plan for one variable's sweep, and each term's owner if it can be summed out."""
        shape = self._point[value].shape
        (total,) = self._z.type.shape
        own = slice(self._starts[value], self._starts[value] + self._point[value].size)
        blocks = [
            sparse.csr_array((n, total), dtype=bool) if each.local is None else each.local
            for n, each in patterns
        ]
        incidence = sparse.csr_array(sparse.vstack(blocks))
        sizes = [n for n, _ in patterns]
        common = np.zeros(total, bool)
        common[np.concatenate([each.common for _, each in patterns])] = True
        counts = np.diff(incidence.indptr) + np.repeat([d.common.size for _, d in patterns], sizes)
        by_entry = sparse.csr_array(incidence[:, own].T)
        common = common[own]
        entries = Colouring.of(by_entry, common)
        runs = NO_COLOURING
        run = (1, *shape)[-1]
        rv = self._model.values_to_rvs[value]
        joint = getattr(rv.owner.op, "ndim_supp", 0) > 0 and not is_markov_chain(rv)
        wide = np.bincount(by_entry.indices).max(initial=0) + common.sum() >= min(run, _FEW_COLOURS)
        if run > 1 and (joint or wide):
            members = sparse.kron(sparse.eye_array(common.size // run), np.ones((1, run)))
            runs = Colouring.of(
                sparse.csr_array(members @ by_entry), common.reshape(-1, run).any(1)
            )
        width = bounds.width
        cheap = width * entries.n_colours * (cost + costs.SWEEP * counts.size) < _CHEAP_SWEEP
        plan = Plan(
            *(rv.name, own.start, *bounds, width),
            *(width > 0 and not joint and (width <= _FEW_VALUES or cheap), entries, run, runs),
            counts > 1,
        )
        fits = 1 < width <= _MOST_STATES and width**2 * common.size <= _MOST_WEIGHTS
        if fits and (chain := chain_of(patterns, own)):
            return plan._replace(is_gibbs=True, chain=chain), chain.steps
        if entries.n_colours > 1:
            return plan, None
        owners = np.full(counts.size, -1 + common.any())
        owners[by_entry.indices] = np.repeat(np.arange(common.size), np.diff(by_entry.indptr))
        return plan, owners
