"""What a sweep needs to know of a model, and the memory in which one chain makes it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_hug.core.arrays import Array, Indices, Mask
from pymc_hug.core.state import MOVES, VALUES, Position
from pymc_hug.kernels import sweep
from pymc_hug.kernels.randomness import stream
from pymc_hug.runtime import pointer
from pymc_hug.runtime.pointer import Handle
from pymc_hug.runtime.program import Instance

_REPAIRS, _DESCENT = 2000, 40  # sweeps: in search of the support, and then for the bulk
_PLAUSIBLE = -3.0  # a change in the log-density, which a free entry would soon make
_N_ROOMS = 4
CONTINUOUS, DISCRETE = 1, 2


class Colouring(NamedTuple):
    """See `sweep`."""

    bounds: Indices
    members: Indices
    starts: Indices
    terms: Indices

    @staticmethod
    def of(incidence: sparse.csr_array, everywhere: Mask) -> "Colouring":
        """From the terms of each member, and the members that are in all. It is greedy."""
        listed = np.flatnonzero(~everywhere)
        rows, colours = incidence[listed], np.zeros(listed.size, np.int64)
        if np.bincount(rows.indices).max(initial=0) > 1:
            taken, starts, terms = [0] * rows.shape[1], rows.indptr.tolist(), rows.indices.tolist()
            for member in range(listed.size):
                own, used = terms[starts[member] : starts[member + 1]], 0
                for term in own:
                    used |= taken[term]
                free = ~used & (used + 1)  # the lowest bit that is not set
                colours[member] = free.bit_length() - 1
                for term in own:
                    taken[term] |= free
        order = np.argsort(colours, kind="stable")
        sizes, rows = [0, *np.bincount(colours), *[1] * everywhere.sum()], rows[order]
        members = np.append(listed[order], np.flatnonzero(everywhere))
        parts = (np.cumsum(sizes), members, rows.indptr, rows.indices)
        return Colouring(*(part.astype(np.int64) for part in parts))

    @property
    def n_colours(self) -> int:
        return self.bounds.size - 1


NO_COLOURING = Colouring(np.zeros(1, np.int64), *np.zeros((3, 1), np.int64))


class Plan(NamedTuple):
    """How one variable moves. It has `lower.size` entries, from the `first` of all variables'."""

    name: str
    first: int
    lower: Array
    width: int  # of the widest support, or zero if that has no known bound
    is_gibbs: bool
    entries: Colouring
    run: int  # the length of the last axis, along which entries are exchanged
    runs: Colouring
    # For each term: the kind of variable that it is the prior of, if that is another; and whether
    # it has several discrete entries.
    priors: Indices
    is_shared: Mask

    @property
    def evaluations(self) -> int:
        each = self.width - 1 if self.is_gibbs else sweep.STEPS
        colours = self.entries.n_colours
        return 1 + each * colours + min(self.run, colours) * self.runs.n_colours


class Sweeper:
    """`inputs` has the array from which the model's function reads each variable, if it does.

    The first `n_summed` are summed out of it.
    """

    def __init__(
        self,
        plans: Sequence[Plan],
        instances: Sequence[Instance],
        inputs: Sequence[Array | None],
        n_summed: int,
    ) -> None:
        self.plans, self.instances, self._inputs = plans, instances, inputs
        self._n_summed = n_summed
        self._kept: list[np.ndarray] = []
        rows = list(map(self._row, plans, instances, inputs))
        header = np.zeros(sweep.HEADER, np.int64)
        header[sweep.FUNCTION], header[sweep.N_ROWS] = sweep.sweep().address or 0, len(rows)
        header[sweep.SIZE] = sum(plan.lower.size for plan in plans)
        self._descriptor = np.concatenate([header, *rows])

    def _address(self, array: np.ndarray) -> int:
        self._kept.append(array)
        return array.ctypes.data

    def _row(self, plan: Plan, instance: Instance, read: Array | None) -> Indices:
        program, address, n_terms = instance.program, self._address, plan.is_shared.size
        entries, runs = (
            address(np.array([each.n_colours, *map(address, each), each.starts.size - 1]))
            for each in (plan.entries, plan.runs)
        )
        functions = (address(instance.handle), program.address, program.row_address)
        sizes = (plan.first, plan.lower.size, n_terms)
        rooms = (address(np.zeros(n)) for n in (n_terms, n_terms, _N_ROOMS * plan.lower.size))
        return np.array(
            [
                *(*functions, 0 if read is None else address(read), *sizes),
                *(address(plan.lower), plan.width, plan.is_gibbs, plan.run, entries, runs, *rooms),
            ]
        )

    def attach(self, handle: Handle) -> None:
        handle[pointer.SWEEP] = self._descriptor.ctypes.data
        self._descriptor[sweep.MODEL] = handle[pointer.ADDRESS]

    def load(self, position: Position) -> None:
        """Show the model's function the discrete variables."""
        for plan, read in zip(self.plans, self._inputs, strict=True):
            if read is not None:
                read[:] = position.discrete[VALUES, plan.first : plan.first + read.size]

    def prepare(self, position: Position, rng: np.random.Generator, tune: bool) -> None:
        """Before any kernel that sweeps, and for as long as both arguments live."""
        self.load(position)
        given = self._descriptor
        given[sweep.MODE] = sweep.TUNING if tune else sweep.SAMPLING
        given[sweep.STATE] = position.discrete.ctypes.data
        given[sweep.GENERATOR], given[sweep.NEXT_DOUBLE], _ = stream(rng)

    def sweep(self, handle: Handle, position: Position) -> bool:
        """Say whether the values at the position are then finite."""
        handle[pointer.ADDRESS] = self._descriptor[sweep.FUNCTION]
        try:
            return pointer.evaluate(handle, position.x, position.values)
        finally:
            handle[pointer.ADDRESS] = self._descriptor[sweep.MODEL]

    def repair(
        self, handle: Handle, position: Position, x: Array, rng: np.random.Generator
    ) -> list[str]:
        """Leave any values of zero probability at `x`. Returns the variables that cannot."""
        self.prepare(position, rng, False)
        if not self._impossible(position, x):
            return []
        self._descriptor[sweep.MODE], left = sweep.REPAIRING, _DESCENT
        for _ in range(_REPAIRS):
            self.sweep(handle, position)
            if not (left := left - (not self._impossible(position, x))):
                break
        self._descriptor[sweep.MODE] = sweep.SAMPLING
        return self._impossible(position, x)

    def _terms(self, index: int, x: Array, z: Array) -> Array:
        instance, size = self.instances[index], self.plans[index].is_shared.size
        late = instance.handle.copy()
        late[pointer.ADDRESS] = instance.program.row_address
        try:
            instance.rows(x[None])
            return instance.rows(z[None], late, size)[0]
        except FloatingPointError:
            return np.full(size, np.nan)

    def _impossible(self, position: Position, x: Array) -> list[str]:
        z, plans = position.discrete[VALUES], enumerate(self.plans)
        return [plan.name for i, plan in plans if not np.isfinite(self._terms(i, x, z)).all()]

    def locked(self, position: Position, x: Array) -> list[str]:
        """The variables with an entry that has not moved, though its prior and data leave it free.

        What holds it is then a variable under it, which would have to move with it. Or it is a
        constraint between entries, if none of them has moved. No continuous variable holds one
        that is summed out.
        """
        z, found = position.discrete[VALUES], []
        for index, plan in enumerate(self.plans):
            still = position.discrete[MOVES, plan.first : plan.first + plan.lower.size] == 0
            soft = plan.priors >= (DISCRETE if index < self._n_summed else CONTINUOUS)
            hard = plan.is_shared & still.all()
            if still.any() and (soft | hard).any():
                found += [plan.name] * self._is_held(index, x, z, still, soft, hard)
        return found

    def _is_held(self, index: int, x: Array, z: Array, still: Mask, soft: Mask, hard: Mask) -> bool:
        plan, here = self.plans[index], self._terms(index, x, z)
        bounds, members, starts, terms = plan.entries
        for first, last in itertools.pairwise(bounds):
            for shift in (-1, 1) if still[members[first:last]].any() else ():
                moved = z.copy()
                moved[plan.first + members[first:last]] += shift
                with np.errstate(invalid="ignore"):
                    change = self._terms(index, x, moved) - here
                holds = np.where(change == -np.inf, hard | (soft & ~plan.is_shared), soft)
                if last < starts.size:  # These have lists of terms.
                    own = terms[starts[first] : starts[last]]
                    owner = np.repeat(np.arange(last - first), np.diff(starts[first : last + 1]))
                else:
                    own, owner = np.arange(change.size), np.zeros(change.size, int)
                free, held = (
                    np.bincount(owner, np.where(part, change, 0)[own], last - first)
                    for part in (~holds, holds)
                )
                if (still[members[first:last]] & (free > _PLAUSIBLE) & (held < _PLAUSIBLE)).any():
                    return True
        return False
