"""What a sweep needs to know of a model, and the memory in which one chain makes it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_hug.compiler.llvm import markov
from pymc_hug.compiler.llvm.program import Instance
from pymc_hug.core.arrays import Array, Indices, Mask
from pymc_hug.core.state import VALUES, Position
from pymc_hug.kernels import descriptor, joint, sweep
from pymc_hug.kernels.randomness import stream
from pymc_hug.runtime import pointer
from pymc_hug.runtime.pointer import Handle

_DOUBLING = 4  # sweeps of a repair, after which its steps may be twice as long
_LONGEST_REPAIR = 2**50
_PATIENCE = 10  # sweeps with no new highest log-density, after which a repair has found the bulk


class Colouring(NamedTuple):
    """Groups of entries that share no term, and so can be updated together by `sweep`."""

    bounds: Indices
    members: Indices
    starts: Indices
    terms: Indices

    @staticmethod
    def of(incidence: sparse.csr_array, everywhere: Mask) -> "Colouring":
        """A greedy colouring, from each member's terms and the members that are in all terms."""
        listed = np.flatnonzero(~everywhere)
        rows = incidence[listed]
        colours = np.zeros(listed.size, np.int64)
        if np.bincount(rows.indices).max(initial=0) > 1:
            taken = [0] * rows.shape[1]
            starts = rows.indptr.tolist()
            terms = rows.indices.tolist()
            for member in range(listed.size):
                own = terms[starts[member] : starts[member + 1]]
                used = 0
                for term in own:
                    used |= taken[term]
                free = ~used & (used + 1)  # the lowest bit that is not set
                colours[member] = free.bit_length() - 1
                for term in own:
                    taken[term] |= free
        order = np.argsort(colours, kind="stable")
        sizes = [0, *np.bincount(colours), *[1] * everywhere.sum()]
        rows = rows[order]
        members = np.append(listed[order], np.flatnonzero(everywhere))
        parts = (np.cumsum(sizes), members, rows.indptr, rows.indices)
        return Colouring(*(part.astype(np.int64) for part in parts))

    @property
    def n_colours(self) -> int:
        return self.bounds.size - 1


NO_COLOURING = Colouring(np.zeros(1, np.int64), *np.zeros((3, 1), np.int64))


class Chain(NamedTuple):
    """An `order` of the entries, in which a term has at most one of them and the one before it."""

    order: Indices
    steps: Indices  # for each term, the place in that order of its later entry, or -1
    is_pair: Mask  # for each term


class Plan(NamedTuple):
    """How one variable moves. It has `lower.size` entries, from the `first` of all variables'."""

    name: str
    first: int
    lower: Array  # bounds on each entry, which may be infinite
    upper: Array
    width: int  # of the widest support, or zero if that has no known bound
    is_gibbs: bool
    entries: Colouring
    run: int  # the length of the last axis, along which entries are exchanged
    runs: Colouring
    is_shared: Mask  # for each term, whether it has several discrete entries
    chain: Chain | None = None
    may_join: bool = True

    @property
    def piece(self) -> slice:
        """The variable's place among the entries of all variables."""
        return slice(self.first, self.first + self.lower.size)

    @property
    def is_tied(self) -> bool:
        """Whether some term has one of its entries and another, so that they change together."""
        return self.may_join and bool(self.is_shared.any())

    def by_entry(self, terms: Array) -> Array:
        """For each entry, the sum of those of the `terms` that it is in."""
        _, members, starts, places = self.entries
        sums = np.full(members.size, terms.sum())
        listed = starts.size - 1
        owners = np.repeat(np.arange(listed), np.diff(starts))
        sums[members[:listed]] = np.bincount(owners, terms[places], listed)
        return sums

    @property
    def evaluations(self) -> int:
        if self.chain:
            return self.width**2
        each = self.width - 1 if self.is_gibbs else sweep.STEPS
        colours = self.entries.n_colours
        return 1 + each * colours + min(self.run, colours) * self.runs.n_colours


class Sweeper:
    """Holds the memory that the compiled sweep works on, for one thread.

    `inputs` has the array from which the model's function reads each variable, if it does.

    Attributes
    ----------
    swept
        For each entry, whether that function reads it. The rest are summed out.
    inputs
        The address from which it reads each, or zero.
    bounds
        Each entry's least and greatest value, in two rows.
    power
        One number, to which sweeps raise the density.
    """

    def __init__(
        self, plans: Sequence[Plan], instances: Sequence[Instance], inputs: Sequence[Array | None]
    ) -> None:
        self.plans = plans
        self.instances = instances
        self._inputs = inputs
        self.bounds = np.empty((2, sum(plan.lower.size for plan in plans)))
        self.inputs = np.zeros(self.bounds.shape[1], np.int64)
        for plan, read in zip(plans, inputs, strict=True):
            self.bounds[:, plan.piece] = plan.lower, plan.upper
            if read is not None:
                self.inputs[plan.piece] = read.ctypes.data + 8 * np.arange(read.size)
        self.swept = self.inputs > 0
        self.power = np.ones(1)
        self._kept: list[np.ndarray] = []
        rows = list(map(self._row, plans, instances, inputs))
        header = np.zeros(descriptor.HEADER, np.int64)
        header[descriptor.FUNCTION] = sweep.sweep().address or 0
        header[descriptor.N_ROWS] = len(rows)
        header[descriptor.SIZE] = sum(plan.lower.size for plan in plans)
        header[descriptor.POWER] = self.power.ctypes.data
        self._descriptor = given = np.concatenate([header, *rows])
        tied = [i for i, plan in enumerate(plans) if inputs[i] is not None and plan.is_tied]
        places = descriptor.HEADER + descriptor.ROW * np.array(tied, np.int64)
        given[descriptor.N_TIED] = len(tied)
        given[descriptor.TIED] = self._address(given.ctypes.data + 8 * places)
        given[descriptor.UNDO] = self._address(np.zeros(3 * joint.MOST_CHANGES, np.int64))

    def _address(self, array: np.ndarray) -> int:
        self._kept.append(array)
        return array.ctypes.data

    def _row(self, plan: Plan, instance: Instance, read: Array | None) -> Indices:
        program = instance.program
        address = self._address
        n_terms = plan.is_shared.size
        entries, runs = (
            address(np.array([each.n_colours, *map(address, each), each.starts.size - 1]))
            for each in (plan.entries, plan.runs)
        )
        functions = (address(instance.handle), program.address, program.row_address)
        sizes = (plan.first, plan.lower.size, n_terms)
        buffers = (
            address(np.zeros(n)) for n in (n_terms, n_terms, descriptor.N_BUFFERS * plan.lower.size)
        )
        bounds = map(address, self.bounds[:, plan.piece])
        return np.array(
            [
                *(*functions, 0 if read is None else address(read), *sizes),
                *(*bounds, plan.width, plan.is_gibbs, plan.run, entries, runs, *buffers),
                self._chain(plan),
            ]
        )

    def _chain(self, plan: Plan) -> int:
        if not plan.chain:
            return 0
        n = plan.lower.size
        call = markov.forward(n, plan.width)
        arguments: list[np.ndarray] = [
            np.zeros(n * plan.width**2),
            np.zeros(call.size),
            np.array([n], np.int32),
        ]
        arrays = map(self._address, (*arguments, plan.chain.order, plan.chain.steps))
        return self._address(np.array([call.steps[0].address, *arrays]))

    def leave_out_joint_changes(self) -> None:
        """From now on, in twins too."""
        self.plans = [plan._replace(may_join=False) for plan in self.plans]
        self._descriptor[descriptor.N_TIED] = 0

    def attach(self, handle: Handle) -> None:
        handle[pointer.SWEEP] = self._descriptor.ctypes.data

    def load(self, position: Position) -> None:
        """Show the model's function the discrete variables."""
        for plan, read in zip(self.plans, self._inputs, strict=True):
            if read is not None:
                read[:] = position.discrete[VALUES, plan.piece]

    def prepare(self, position: Position, rng: np.random.Generator, tune: bool) -> None:
        """Give the sweep a chain's state, before any kernel that sweeps. Both must stay alive."""
        self.load(position)
        given = self._descriptor
        given[descriptor.MODE] = descriptor.TUNING if tune else descriptor.SAMPLING
        given[descriptor.STATE] = position.discrete.ctypes.data
        given[descriptor.GENERATOR], given[descriptor.NEXT_DOUBLE], _ = stream(rng)

    def sweep(self, handle: Handle, position: Position) -> bool:
        """Say whether the values at the position are then finite."""
        self._descriptor[descriptor.MODEL] = handle[pointer.ADDRESS]
        handle[pointer.ADDRESS] = self._descriptor[descriptor.FUNCTION]
        try:
            return pointer.evaluate(handle, position.x, position.values)
        finally:
            handle[pointer.ADDRESS] = self._descriptor[descriptor.MODEL]

    @contextmanager
    def holding(self, position: Position, entries: Indices) -> Iterator[None]:
        """Meanwhile, sweeps leave these entries at the values that they have."""
        before = self.bounds[:, entries]
        self.bounds[:, entries] = position.discrete[VALUES, entries]
        try:
            yield
        finally:
            self.bounds[:, entries] = before

    def repair(
        self,
        handle: Handle,
        position: Position,
        x: Array,
        rng: np.random.Generator,
        sweeps: int,
        settle: bool = False,
    ) -> list[str]:
        """Leave any values of zero probability at `x`. Returns the variables that could not.

        Every possible value beats an impossible one, however far out it is. So steps lengthen only
        by degrees. To `settle` is then to go on until the log-density stops rising.
        """
        z = position.discrete[VALUES]
        np.clip(z, *self.bounds, out=z)
        self.prepare(position, rng, False)
        if not self._impossible(x, z):
            return []
        self._descriptor[descriptor.MODE] = descriptor.REPAIRING
        highest = -np.inf
        idle = 0
        for count in range(sweeps):
            if highest == -np.inf:
                self._descriptor[descriptor.REACH] = min(2 ** (count // _DOUBLING), _LONGEST_REPAIR)
            self.sweep(handle, position)
            if np.isfinite(total := sum(terms.sum() for terms in self.terms(x, z))):
                idle = 0 if total > highest else idle + 1
                highest = max(highest, total)
                if idle == _PATIENCE or not settle:
                    break
        self._descriptor[descriptor.MODE] = descriptor.SAMPLING
        return self._impossible(x, z)

    def terms(self, x: Array, z: Array) -> list[Array]:
        """The terms of each variable, in the order of the plans."""
        return [self._terms(index, x, z) for index in range(len(self.plans))]

    def _terms(self, index: int, x: Array, z: Array) -> Array:
        instance = self.instances[index]
        size = self.plans[index].is_shared.size
        late = instance.handle.copy()
        late[pointer.ADDRESS] = instance.program.row_address
        try:
            instance.rows(x[None])
            return instance.rows(z[None], late, size)[0]
        except FloatingPointError:
            return np.full(size, np.nan)

    def _impossible(self, x: Array, z: Array) -> list[str]:
        pairs = zip(self.plans, self.terms(x, z), strict=True)
        return [plan.name for plan, terms in pairs if not np.isfinite(terms).all()]
