"""Looking for discrete values that have mass, but that a chain cannot reach.

A value is locked out when reaching it needs other variables to change at the same time, as a model
indicator needs its model's parameters to fit the data. So a pilot is put at values that the chains
have not taken, or at a random combination, and held there while the rest adjust. Then it is let go.
If it does not come back to where the chains have been, and where it stays is not clearly
negligible, their draws cannot be trusted.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import mode
from scipy.stats.contingency import crosstab

from pymc_hug.adaptation.initialisers.dispersal import disperse_discrete, find_support
from pymc_hug.adaptation.modes import FIRST_DRAW, in_model
from pymc_hug.adaptation.pilot import Pilot
from pymc_hug.adaptation.tuning import Problem, Tuning
from pymc_hug.adaptation.visits import Visits, features
from pymc_hug.core.arrays import Array, Indices
from pymc_hug.core.state import VALUES, Position
from pymc_hug.core.target import DiscreteVariable, Sweeps, Target
from pymc_hug.runtime.pointer import CALLS

_MOST_VALUES = 24  # of a bounded variable, that are tried. More are tried at even steps.
# Where there are too many values to try, so many are tried on each side of those visited.
_NEAREST = 6
# Random combinations to try. Every value of each entry may be visited, and yet not every parity.
_COMBINATIONS = 12
_SINGLES = 2  # entries that are tried alone, where moving all of a variable's at once shows nothing
_PLACING = (8, 200)  # evaluations for making a start possible: the fewest and the most
_RELEASES = 4  # pilots' lengths in which to come back, before a variable counts as locked
_ROUNDS = 4  # of a pilot, which show how high ℓ is there
_SAME_CLUSTERS = 0.9  # the share of entries that a permutation of the labels must explain


class Start(NamedTuple):
    """Values for some entries of the variable with this number. With none, they are random."""

    variable: int
    entries: Indices
    values: Array


class Search:
    """One chain's share of the pilots.

    Attributes
    ----------
    has_copies
        Whether a pilot stayed at the chain's own clusters, with their labels in another order.
    leads
        Where pilots have stayed that may have mass.
    unplaced
        Values that no pilot could be put at, and that no chain could move towards.
    """

    def __init__(self) -> None:
        self.leads = list[Position]()
        self.unplaced = list[Start]()
        self.visits: Visits | None = None
        self.has_copies = False
        self._home: Position | None = None
        self._names: list[str] = []
        self._starts: list[Start] = []
        self._unreached: list[Start] = []  # the features in which pilots have stayed away
        # The pilot that is under way, its start, and the features that have not yet come back.
        self._pilot: Pilot | None = None
        self._start: Start | None = None
        self._away = np.arange(0)
        self._releases = 0
        self._control: Pilot | None = None

    @property
    def has_begun(self) -> bool:
        return self._home is not None

    @property
    def is_busy(self) -> bool:
        return bool(self._starts or self._pilot)

    @property
    def locked(self) -> list[str]:
        """The variables with values that may have mass, and that no chain has taken since."""
        if not (visits := self.visits):
            return []
        stayed = {s.variable for s in self._unreached if not visits.include(*s[1:]).all()}
        return [self._names[index] for index in sorted(stayed)]

    def see(self, visits: Visits) -> None:
        self.visits = self.visits.joined(visits) if self.visits else visits

    def begin(self, home: Position, names: list[str], starts: list[Start]) -> None:
        self._home = home
        self._names = names
        self._starts = starts
        self._control = Pilot(home.copy())

    def advance(self, target: Target, rng: np.random.Generator, limit: int) -> None:
        """Go on, until the target has counted `limit` evaluations at most."""
        while self.is_busy and limit - target.counters[CALLS] >= _PLACING[0]:
            if not self._pilot:
                start = self._starts.pop(0)
                unsummed = target.unsummed()
                with unsummed.guard():
                    (self._place if start.entries.size else self._mix)(start, unsummed, rng, limit)
            elif not (self._follow if self._releases else self._hold)(target, rng, limit):
                return

    def _mix(self, start: Start, target: Target, rng: np.random.Generator, limit: int) -> None:
        """Begin a pilot with new values for a random share of the entries, if any are possible."""
        assert self._home
        assert target.sweeper
        home = self._home.discrete[VALUES]
        position = self._home.copy()
        z = position.discrete[VALUES]
        for _ in range(_PLACING[1]):
            z[:] = home
            disperse_discrete(target.sweeper, position, rng)
            z[:] = np.where(rng.random(z.size) < z.size ** -rng.random(), z, home)
            changed = [i for i, v in enumerate(target.sweeper.plans) if (z != home)[v.piece].any()]
            if changed and np.isfinite(np.hstack(target.sweeper.terms(position.x, z))).all():
                self._start = Start(changed[0], np.arange(z.size), z.copy())
                self._pilot = Pilot(position, brief=True)
                self._releases = 0
                return

    def _place(self, start: Start, target: Target, rng: np.random.Generator, limit: int) -> None:
        """Begin a pilot with as many of the entries at their new values as can be."""
        assert self._home
        assert self.visits
        assert target.sweeper
        start = _some(start, ~self.visits.include(start.entries, start.values))
        if not start.entries.size:
            return
        sweeper = target.sweeper
        position = self._home.copy()
        position.discrete[VALUES, start.entries] = start.values
        faults, is_shared = _faults(sweeper, start, position)
        tries = min(int(limit - target.counters[CALLS]) // 2, _PLACING[1])
        if is_shared:  # Other entries may be able to make way.
            with sweeper.holding(position, start.entries):
                sweeper.repair(target.handle, position, position.x, rng, tries)
            faults = _faults(sweeper, start, position)[0]
        if faults.any() and start.entries.size == 1:  # Or the continuous variables may.
            sweeper.load(position)
            if found := find_support(target, position.x, rng, np.geomspace(0.1, 100, tries)):
                position.x[:] = found[0]
                faults = ~faults
            elif is_shared and self._is_still(sweeper.plans[start.variable]):
                self._unreached.append(start)  # Nothing shows that the chain could move at all.
                self.unplaced.append(start)
        if not faults.any():
            self._pilot = Pilot(position, brief=True)
            self._start = start
            self._releases = 0
        elif start.entries.size > 1:
            singles = rng.permutation(np.flatnonzero(faults))[:_SINGLES]
            parts = [_some(start, ~faults), *(_some(start, [each]) for each in singles)]
            self._starts += [part for part in parts if part.entries.size]

    def _is_still(self, variable: DiscreteVariable) -> bool:
        assert self.visits
        return np.array_equal(self.visits.low[variable.piece], self.visits.high[variable.piece])

    def _hold(self, target: Target, rng: np.random.Generator, limit: int) -> bool:
        """Let the other variables adjust. Says whether they have."""
        unsummed = target.unsummed()
        assert self._pilot
        assert self._start
        assert unsummed.sweeper
        with unsummed.guard(), unsummed.sweeper.holding(self._pilot.position, self._start.entries):
            if not self._pilot.advance(unsummed, rng, limit):
                return False
        self._pilot = Pilot(self._pilot.position)
        self._releases = 1
        self._away = np.arange(features(self._pilot.position).size)
        return True

    def _follow(self, target: Target, rng: np.random.Generator, limit: int) -> bool:
        """Let every variable move. Says whether the pilot has come back, or to an end."""
        pilot = self._pilot
        target = target.bind()
        assert pilot
        assert self._control
        assert self.visits
        assert target.sweeper
        while self._away.size and pilot.step(target, rng, limit):
            are_back = self.visits.include(self._away, _features(pilot)[self._away])
            self._away = self._away[~are_back]
        if self._away.size and not (pilot.done and self._control.advance(target, rng, limit)):
            return False
        self._pilot = None
        if self._away.size:
            self._judge(pilot, self._control, target.sweeper)
        return True

    def _judge(self, pilot: Pilot, control: Pilot, sweeper: Sweeps) -> None:
        assert self._start
        piece = sweeper.plans[self._start.variable].piece
        end = Start(self._start.variable, self._away, _features(pilot)[self._away])
        if pilot.is_negligible(control):
            if self._start.entries.size > 1:  # Yet a single one of these changes may not be.
                end = _some(end, (piece.start <= end.entries) & (end.entries < piece.stop))
                there, here = (_local_sums(sweeper, end, p.position) for p in (pilot, control))
                best = np.argsort(here - there, kind="stable")[:_SINGLES]
                self._starts += [_some(end, [each]) for each in best]
        elif self._releases < _RELEASES:
            self._pilot = Pilot(pilot.position)
            self._releases += 1
        elif _is_copy(pilot, control, piece):
            self.has_copies = True
        else:
            self._unreached.append(end)
            self.leads.append(pilot.position)


def review(
    searches: Sequence[Search],
    contexts: Sequence[tuple[Target, Position, np.random.Generator]],
    draw: int,
    tuning: Tuning,
    problem: Problem,
) -> None:
    """Pool the chains' visits at the end of a window, and share out the pilots when it is time."""
    seen = [search.visits for search in searches if search.visits]
    if not (seen and (sweeper := problem.target.sweeper)):
        return
    visits = reduce(Visits.joined, seen)
    for search in searches:  # Values that a chain passed on its way to the bulk do not count.
        search.visits = visits if draw >= FIRST_DRAW else None
    if draw >= FIRST_DRAW and not any(search.has_begun for search in searches):
        starts = _starts(sweeper, visits)
        names = [each.name for each in sweeper.plans]
        for place, (search, (_, position, _)) in enumerate(zip(searches, contexts, strict=True)):
            search.begin(in_model(position, tuning.bijector), names, starts[place :: len(searches)])


def _starts(sweeper: Sweeps, visits: Visits) -> list[Start]:
    """The discrete values to start pilots from.

    The variables take turns, in case warm-up ends before the last.
    """
    turns: list[tuple[int, int, Start]] = []
    for index, variable in enumerate(sweeper.plans):
        entries = np.arange(visits.low.size)[variable.piece]
        lower = variable.lower
        upper = variable.upper
        width = (upper - lower).max() + 1
        rows = list[Array]()
        if width > _MOST_VALUES:
            for gap in range(1, 1 + _NEAREST):
                rows += [visits.low[entries] - gap, visits.high[entries] + gap]
        if width < np.inf:
            offsets = np.linspace(0, width - 1, int(min(width, _MOST_VALUES))).round()
            rows += [lower + offset for offset in offsets]
        else:  # A count may have a separate mass at its least value, or at zero.
            rows.append(np.where(np.isfinite(lower), lower, 0.0))
        for turn, values in enumerate(rows):
            wanted = (lower <= values) & (values <= upper) & ~visits.include(entries, values)
            if wanted.any():
                turns.append((turn, index, _some(Start(index, entries, values), wanted)))
    if visits.bits.size > 1:
        at_random = Start(-1, np.arange(0), np.empty(0))
        turns += [(turn, -1, at_random) for turn in range(_COMBINATIONS)]
    return [start for *_, start in sorted(turns, key=lambda each: each[:2])]


def _features(pilot: Pilot) -> Array:
    """Those of its position, but with its highest recent ℓ, which is infinite at first.

    ℓ has a long lower tail, so in a spike it often dips to the level of the slab for a round.
    """
    found = features(pilot.position)
    found[-1] = pilot.draws()[1].max() if len(pilot.recent) >= _ROUNDS else np.inf
    return found


def _some(start: Start, which: np.ndarray | list) -> Start:
    return Start(start.variable, start.entries[which], start.values[which])


def _faults(sweeper: Sweeps, start: Start, position: Position) -> tuple[np.ndarray, bool]:
    """The entries that are in an impossible term, and whether such a term has other entries."""
    variable = sweeper.plans[start.variable]
    every = sweeper.terms(position.x, position.discrete[VALUES])
    impossible = ~np.isfinite(every[start.variable])
    faults = variable.by_entry(impossible * 1.0)[start.entries - variable.piece.start] > 0
    if not faults.any():  # A repair that failed may have left the fault elsewhere.
        faults |= not all(np.isfinite(terms).all() for terms in every)
    return faults, bool((impossible & variable.is_shared).any())


def _local_sums(sweeper: Sweeps, start: Start, position: Position) -> Array:
    variable = sweeper.plans[start.variable]
    terms = sweeper.terms(position.x, position.discrete[VALUES])[start.variable]
    return variable.by_entry(terms)[start.entries - variable.piece.start]


def _is_copy(pilot: Pilot, control: Pilot, piece: slice) -> bool:
    """Whether the two have the same clusters under other labels, and much the same ℓ."""
    ours, theirs = (each.draws()[1] for each in (pilot, control))
    if abs(ours.mean() - theirs.mean()) > ours.std() + theirs.std():
        return False
    labels = [mode(each.discrete_values()[:, piece]).mode for each in (pilot, control)]
    counts = crosstab(*labels).count
    matched = counts[linear_sum_assignment(counts, maximize=True)]
    are_same = (matched > 1).sum() > 1 and matched.sum() >= _SAME_CLUSTERS * counts.sum()
    return bool(are_same and np.mean(labels[0] == labels[1]) < _SAME_CLUSTERS)
