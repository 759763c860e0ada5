"""The last part of warm-up for a posterior that may have several modes.

Tempering, the chains and their searches give places to start from. Climbs and pilots turn those
into sketches of modes. Each that is new and may have mass gets a warm-up of its own, a chart and
an estimate of that mass. The chains then take the atlas of them all as their kernel.

A survey changes nothing until it is complete, so one that is interrupted can be made again.
"""

import copy
import logging
from collections.abc import Sequence

import numpy as np

from pymc_hug.adaptation.warmup import Warmup
from pymc_hug.core.arrays import Array
from pymc_hug.core.state import Position
from pymc_hug.engine.atlas import Atlas, Mode
from pymc_hug.engine.chain import Chain, identify
from pymc_hug.engine.mixture import split, values_at
from pymc_hug.engine.run import Run
from pymc_hug.model.constrained import Constrained
from pymc_hug.modes import boarding, search
from pymc_hug.modes.boarding import Berth
from pymc_hug.modes.census import Census
from pymc_hug.modes.discovery import fill
from pymc_hug.modes.effort import Effort
from pymc_hug.modes.sketches import row_of

_log = logging.getLogger("pymc")
_THOROUGHNESS = {"auto": 1, "search": 4}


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
    rng = np.random.default_rng(copy.deepcopy(contexts[0].rng).integers(2**63))
    request = warmups[0].request
    request = request._replace(
        budget=max(request.budget - boarding.MOST_JUMPS - 2, request.budget // 2)
    )
    thoroughness = _THOROUGHNESS[run.tune.modes]
    target = contexts[0].target.twin()
    if target.sweeper:  # They would carry a mode's own chains out of it now and then.
        target.sweeper.leave_out_joint_changes()
    effort = Effort(target, request, rng, thoroughness, run.threads, run.watch, deadline)
    chains = np.vstack([each.chain.where(each.target)[0] for each in contexts])
    census = Census(constrained, effort)
    with np.errstate(all="ignore"):
        is_complete = fill(census, chains, _leads(warmups, chains), constrained, effort)
        modes, berths = _bring_in(chains, census, effort) if census.modes else ((), [])
        if len(aboard := list(filter(None, berths))) < len(chains):
            for warmup in warmups:
                warmup.modes.is_unweighed = census.has_hopped or len(modes) > 0
            return False
        are_at_home = len(modes) == 1 and all(_is_in(row, census, effort) for row in chains)
        atlas = boarding.settle(aboard, modes, effort)
    is_complete &= not census.unweighed
    z = np.vstack([split(target, each.rows)[1] for each in census.modes])
    for start in (each for warmup in warmups for each in warmup.locks.unplaced):
        is_complete &= bool((z[:, start.entries] == start.values).any(axis=0).all())
    for context, warmup, berth in zip(contexts, warmups, aboard, strict=True):
        if are_at_home and not run.tune.is_paused:  # Its own warm-up has served, and was longer.
            with context.target.guard():
                context.chain.freeze(context.for_warm_up(), is_surveyed=True)
        else:
            _board(context.chain, berth, modes, atlas, census)
        _report(context.chain, warmup, census, is_complete)
    n_found = len(census.modes) + len(census.negligible)
    _log.info(f"The modes that warm-up found: {n_found}. Those that have mass: {len(modes)}.")
    return True


def _is_in(row: Array, census: Census, effort: Effort) -> bool:
    """Whether a row is in one of the modes that have mass."""
    lp = values_at(effort.target, row[None])[0]
    return any(each.cover.holds(row[None], lp).all() for each in census.weighty)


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


def _bring_in(
    chains: Array, census: Census, effort: Effort
) -> tuple[tuple[Mode, ...], list[Berth | None]]:
    """The modes that have mass, and each chain's place in one, unless it could not get there."""
    target = effort.target
    rows: list[Array | None] = []
    strays = {}
    for index, (x, z) in enumerate(zip(*split(target, chains), strict=True)):
        row = np.append(target.facts.canonical(x), z)
        rows.append(row if _is_in(row, census, effort) else census.relabelled(row))
        if rows[index] is None:
            (strays[index],) = search.piloted([row], effort)
    # No chain leaves a mode that has not been weighed.
    census.consider([sketch for _, sketch in strays.values() if sketch])
    modes = boarding.weighed(census.weighty)
    for index, (pilot, sketch) in strays.items():
        rows[index] = boarding.escape(pilot, sketch, modes, effort) if sketch else None
    return modes, [None if row is None else boarding.berth_at(row, modes, target) for row in rows]


def _board(
    chain: Chain, berth: Berth, modes: Sequence[Mode], atlas: Atlas | None, census: Census
) -> None:
    chain.position, chain.mode, chain.atlas = *berth, atlas
    chain.phase = frozen = modes[berth.mode].frozen
    chain.summary = census.weighty[berth.mode].summary._replace(tuning_id=identify(frozen))


def _report(chain: Chain, warmup: Warmup, census: Census, is_complete: bool) -> None:
    """Put what the survey has shown in place of what the chain's own searches suspected."""
    has_locks = bool(warmup.locks.locked)
    chain.summary = chain.summary._replace(
        other_mode=not (is_complete or has_locks),
        locked=has_locks and not is_complete,
        label_copies=bool(census.copies) or (warmup.locks.has_copies and not chain.atlas),
        discarded_mass=census.discarded_mass,
    )
    if not is_complete:
        chain.complaints.append(
            "has more modes in its posterior than warm-up could weigh, so its draws are "
            "incomplete. Read `diagnose`."
        )
