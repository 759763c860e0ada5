"""Searching for modes until it is unlikely that one with mass is left, or the budget is spent."""

from contextlib import suppress

import numpy as np

from pymc_hug.core.arrays import Array, Mask
from pymc_hug.engine.mixture import values_at
from pymc_hug.model.constrained import Constrained
from pymc_hug.modes import search
from pymc_hug.modes.boarding import weighed
from pymc_hug.modes.census import Census
from pymc_hug.modes.charting import flat
from pymc_hug.modes.effort import Effort
from pymc_hug.modes.ladder import Reference
from pymc_hug.modes.sketches import Sketch

_PRIOR_DRAWS = 64
_BATCHES = 8  # The most batches of starts.
# The search goes on until each mode with this mass has been found so often. One that is as easy to
# find as the rarest of them is then missed once in 2⁸ times.
_NOTABLE, _ENOUGH = 0.01, 8
# If it ends with so many that were found just once, others were not found at all (Good and Turing).
_SINGLES = 3


def fill(
    census: Census, chains: Array, leads: Array, constrained: Constrained, effort: Effort
) -> bool:
    """Search from the rows of the `chains`, from some `leads`, and from all over the prior.

    Says whether there is then no reason to think that the `census` lacks any mass.
    """
    prior = np.full((1, chains.shape[1]), np.nan)
    with suppress(Exception):  # A user's transform may fail in any way, or lack `forward`.
        prior = constrained.prior_draws(_PRIOR_DRAWS, chains[0], effort.rng)
    known = np.vstack([chains, leads])
    reference = Reference.of(prior, known, effort.target)
    prior = np.where(np.isnan(prior), chains[0], prior)
    prior = prior[np.isfinite(reference.log_density(prior))]
    can_climb = search.can_climb(effort)
    n_pilots = search.n_pilots(effort)
    size = search.n_climbs(effort) if can_climb else n_pilots
    starts, coldest = search.explore(reference, np.vstack([known, prior]), _BATCHES * size, effort)
    places = np.flatnonzero(starts.is_independent)[: len(prior)]
    starts.rows[places] = prior[: places.size]
    # Wherever one of these has more density than the census accounts for, there is more to find.
    witnesses = np.vstack([known, effort.rng.permutation(flat(coldest)), prior])
    lp = values_at(effort.target, witnesses)[:, 0]
    is_open = np.ones(len(witnesses), bool)
    for batch in range(_BATCHES):
        own = starts.part(np.s_[batch * size : (batch + 1) * size]).after(
            known[: None if not batch else 0]
        )
        if can_climb:
            sketches, own = search.climbed(own, reference, effort)
            census.consider(_trusted(sketches, effort))
            own = own.part(np.s_[: n_pilots // 4])  # which may have been on their way down a neck
        census.consider(_piloted(own.rows, own.is_independent, effort))
        for _ in range(n_pilots):
            is_open[is_open] = ~census.explains(witnesses[is_open], lp[is_open])
            if census.unweighed or not is_open.any():
                break
            is_open[first := is_open.argmax()] = False
            census.consider(_piloted(witnesses[[first]], np.zeros(1, bool), effort))
        if census.unweighed or not census.modes:
            return False
        finds, has_chain = _finds(census, chains, coldest, prior, effort)
        if finds.min() >= _ENOUGH and not is_open[: len(witnesses) - len(prior)].any():
            return True
    return bool((finds <= 1).sum() < _SINGLES and (finds[0] > 1 or has_chain))


def _piloted(rows: Array, is_independent: Mask, effort: Effort) -> list[Sketch]:
    sketches = []
    for (_, sketch), counts in zip(search.piloted(rows, effort), is_independent, strict=True):
        if sketch:
            sketch.finds = int(counts)
            sketches.append(sketch)
    return sketches


def _trusted(sketches: list[Sketch], effort: Effort) -> list[Sketch]:
    """The sketches of summits, with a pilot's in place of any poor one that may have mass."""
    best = max((each.extent.log_mass for each in sketches if each.is_gaussian), default=-np.inf)
    poor = [s for s in sketches if not s.is_gaussian and s.extent.log_mass > best - search.HOPELESS]
    poor = sorted(poor, key=lambda each: -each.extent.log_mass)[: 2 * search.n_pilots(effort)]
    kept = [each for each in sketches if each not in poor]
    for old, (_, new) in zip(poor, search.piloted([s.rows[0] for s in poor], effort), strict=True):
        if new:
            new.finds = old.finds
            kept.append(new)
    return kept


def _finds(
    census: Census, chains: Array, coldest: Array, prior: Array, effort: Effort
) -> tuple[Array, bool]:
    """How often each notable mode was found, from the heaviest down, and whether that has a chain.

    An independent start that ends in a mode counts, as does a draw of the prior that lies in it,
    and each time that a ladder's last rung comes into it. So do the finds of its copies.
    """
    target = effort.target
    weighty = census.weighty
    rows = np.vstack([flat(coldest), prior, chains])
    lp = values_at(target, rows)[:, 0]
    finds, has_chain = [], []
    for each, mode in zip(weighty, weighed(weighty), strict=True):
        if mode.mass > _NOTABLE:
            ends = np.cumsum([len(flat(coldest)), len(prior)])
            visits, drawn, own = np.split(each.cover.holds(rows, lp), ends)
            visits = visits.reshape(coldest.shape[:2])
            # A rung that only wanders about the edge of one mode does not find it again.
            entries = (visits[:, 2:] & ~visits[:, 1:-1] & ~visits[:, :-2]).sum()
            ended = sum(sketch.finds for sketch in (each.sketch, *census.copies))
            finds.append(max(ended, int(drawn.sum())) + entries)
            has_chain.append(own.any())
    return np.array(finds), bool(has_chain[0])
