"""The last part of warm-up for a posterior that may have several modes.

Tempering, the chains and their searches give places to start from. Climbs and pilots turn those
into sketches of modes. Each that is new and may have mass gets a warm-up of its own, a chart and
an estimate of that mass. The chains then take the atlas of them all as their kernel.

A survey changes nothing until it is complete, so one that is interrupted can be made again.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pymc_hug.adaptation.warmup import Warmup
from pymc_hug.core.arrays import Array
from pymc_hug.core.state import Position
from pymc_hug.engine.atlas import Atlas, Mode
from pymc_hug.engine.chain import identify
from pymc_hug.engine.mixture import split, values_at
from pymc_hug.engine.run import ChainContext, Run
from pymc_hug.engine.snapshot import generator
from pymc_hug.model.constrained import Constrained
from pymc_hug.modes import boarding, search
from pymc_hug.modes.boarding import Berth
from pymc_hug.modes.census import Census
from pymc_hug.modes.charting import flat
from pymc_hug.modes.effort import Effort
from pymc_hug.modes.ladder import Reference
from pymc_hug.modes.sketches import Sketch, row_of

_log = logging.getLogger("pymc")
_THOROUGHNESS = {"auto": 1, "search": 4}
_PRIOR_DRAWS = 64
_BATCHES = 4  # The most batches of starts.
# So many modes that were each found just once, with this mass between them, show that there are
# more which were not found at all (Good and Turing).
_SINGLES, _SINGLES_MASS = 3, 0.02


def is_wanted(run: Run) -> bool:
    """Whether the chains, at the end of their warm-up, need one."""
    warmups = [each.chain.phase for each in run.contexts]
    has_sign = any(isinstance(each, Warmup) and each.has_sign for each in warmups)
    return run.tune.modes == "search" or (run.tune.modes == "auto" and has_sign)


def survey(run: Run, constrained: Constrained, deadline: float) -> bool:
    """Freeze the chains with a kernel for all the modes, or say that none could be tuned.

    Raises `OutOfTimeError` if the clock passes the `deadline` first.
    """
    contexts = run.contexts
    warmups = [each.chain.phase for each in contexts if isinstance(each.chain.phase, Warmup)]
    rng = np.random.default_rng(generator(contexts[0].rng.bit_generator.state).integers(2**63))
    request = warmups[0].request
    request = request._replace(
        budget=max(request.budget - boarding.MOST_JUMPS - 2, request.budget // 2)
    )
    thoroughness = _THOROUGHNESS[run.tune.modes]
    target = contexts[0].target.twin()
    effort = Effort(target, request, rng, thoroughness, run.threads, run.watch, deadline)
    chains = np.vstack([each.chain.where(each.target)[0] for each in contexts])
    census = Census(constrained, effort)
    with np.errstate(all="ignore"):
        is_complete = _search(census, chains, _leads(warmups, chains), constrained, effort)
        if not census.modes:
            return False
        modes, berths = _bring_in(chains, census, effort)
        atlas = boarding.settle(aboard := [each for each in berths if each], modes, effort)
    if len(aboard) < len(berths):
        return False
    is_complete &= not any(each.locks.is_blind for each in warmups)
    for context, berth in zip(contexts, aboard, strict=True):
        _freeze(context, berth, modes, atlas, census, is_complete)
    _log.info(
        f"Warm-up found {len(census.modes) + len(census.negligible)} modes, {len(modes)} with mass."
    )
    return True


def _leads(warmups: Sequence[Warmup], chains: Array) -> Array:
    """The rows that the chains' own searches have come across."""
    positions: list[Position] = [
        p for each in warmups for p in (*each.modes.leads, *each.locks.leads)
    ]
    rows = list(map(row_of, positions))
    for warmup, row in zip(warmups, chains, strict=True):
        if warmup.modes.left_behind:
            rows.append(np.append(warmup.modes.highest.x, row[warmup.modes.highest.x.size :]))
    return np.reshape(rows, (-1, chains.shape[1]))


def _search(
    census: Census, chains: Array, leads: Array, constrained: Constrained, effort: Effort
) -> bool:
    """Fill in the census, and say whether there is no reason to think that it lacks any mass."""
    target = effort.target
    prior = np.full((1, chains.shape[1]), np.nan)
    with suppress(Exception):  # A user's transform may fail in any way, or lack `forward`.
        prior = constrained.prior_draws(_PRIOR_DRAWS, chains[0], effort.rng)
    known = np.vstack([chains, leads])
    reference = Reference.of(prior, known, target)
    prior = np.where(np.isnan(prior), chains[0], prior)
    prior = prior[np.isfinite(reference.log_density(prior))]
    explored = search.explore(reference, np.vstack([known, prior]), effort)
    # These are where there is density, so what the census does not explain of them is a lead.
    witnesses = np.vstack([known, effort.rng.permutation(flat(explored.coldest)), prior])
    lp = values_at(target, witnesses)[:, 0]
    is_open = np.ones(len(witnesses), bool)
    n_pilots = search.n_pilots(effort)
    can_climb = search.can_climb(effort)
    size = search.n_climbs(effort) if can_climb else n_pilots
    is_lacking = True
    for batch in range(_BATCHES):
        starts, scales = (
            each[batch * size : (batch + 1) * size * is_lacking] for each in explored[:2]
        )
        if not batch:
            starts = np.vstack([known, starts])
            scales = np.vstack([np.tile(explored.scales.min(axis=0), (len(known), 1)), scales])
        if can_climb:
            sketches, own = search.climbed(starts, scales, reference, effort)
            census.consider(_trusted(sketches, effort))
            # A climb that came to no summit may have been on its way down a neck.
            starts = starts[[each is None for each in own]][: n_pilots * (not census.modes)]
        census.consider(_sketches(starts, effort))
        is_open[is_open] = ~census.explains(witnesses[is_open], lp[is_open])
        for _ in range(n_pilots):
            if census.unweighed or not is_open.any():
                break
            is_open[first := is_open.argmax()] = False
            census.consider(_sketches(witnesses[[first]], effort))
            is_open[is_open] = ~census.explains(witnesses[is_open], lp[is_open])
        if census.unweighed or not census.modes:
            return False
        is_lacking = _has_many_singles(census, explored.coldest, effort)
        if not (is_lacking or is_open[: -len(prior) or None].any()):
            break
    return not is_lacking


def _sketches(starts: Array, effort: Effort) -> list[Sketch]:
    return [sketch for _, sketch in search.piloted(starts, effort) if sketch]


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


def _has_many_singles(census: Census, coldest: Array, effort: Effort) -> bool:
    """Whether modes have turned up so seldom that others are likely to have been missed."""
    weighty = census.weighty
    masses = []
    lp = values_at(effort.target, rows := flat(coldest))[:, 0]
    for each, mode in zip(weighty, boarding.weighed(weighty), strict=True):
        if each.sketch.finds == 1:
            inside = each.cover.holds(effort.target, rows, lp).reshape(coldest.shape[:2])
            masses += [mode.mass] * bool((inside[:, 1:] > inside[:, :-1]).sum() < 2)
    return len(masses) >= _SINGLES and sum(masses) > _SINGLES_MASS


def _bring_in(
    chains: Array, census: Census, effort: Effort
) -> tuple[tuple[Mode, ...], list[Berth | None]]:
    """The modes that have mass, and each chain's place in one, unless it could not get there."""
    target = effort.target
    weighty = census.weighty
    modes = boarding.weighed(weighty)
    berths: list[Berth | None] = []
    for row in chains:
        (x,), (z,) = split(target, row[None])
        row = np.append(target.facts.canonical(x), z)
        lp = values_at(target, row[None])[0]
        found: Array | None = row
        if not any(each.cover.holds(target, row[None], lp).all() for each in weighty):
            found = census.relabelled(row)
        if found is None:
            ((pilot, sketch),) = search.piloted([row], effort)
            found = sketch and boarding.escape(pilot, sketch, modes, effort)
        berths.append(None if found is None else boarding.berth_at(found, modes, target))
    return modes, berths


def _freeze(
    context: ChainContext,
    berth: Berth,
    modes: Sequence[Mode],
    atlas: Atlas | None,
    census: Census,
    is_complete: bool,
) -> None:
    chain = context.chain
    assert isinstance(warmup := chain.phase, Warmup)
    chain.position, chain.mode, chain.atlas = *berth, atlas
    chain.phase = frozen = modes[berth.mode].frozen
    summaries = [each.summary for each in census.weighty]
    has_locks = bool(warmup.locks.locked)
    chain.summary = summaries[berth.mode]._replace(
        tuning_id=identify(frozen),
        capped=any(each.capped for each in summaries),
        other_mode=not (is_complete or has_locks),
        locked=has_locks and not is_complete,
        label_copies=bool(census.copies) or (warmup.locks.has_copies and not atlas),
        discarded_mass=census.discarded_mass,
    )
    if not is_complete:
        chain.complaints.append(
            "has more modes in its posterior than warm-up could weigh, so its draws are "
            "incomplete. Read `diagnose`."
        )
