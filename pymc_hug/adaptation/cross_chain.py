"""Adaptation from the pooled draws of the chains in one process. No chain is ever moved."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from pymc_hug.adaptation import fields, locks, mixing, modes, schedule
from pymc_hug.adaptation.tuning import Tuning
from pymc_hug.adaptation.warmup import Warmup, WarmupContext
from pymc_hug.adaptation.window import Window, pooled
from pymc_hug.core.arrays import Array
from pymc_hug.core.state import Position
from pymc_hug.reparam.transform import recast


def adapt(warmups: Sequence[Warmup], contexts: Sequence[WarmupContext]) -> None:
    """End the phase of chains that are all `due`. Those in the same one learn together."""
    groups = defaultdict(list)
    for warmup, context in zip(warmups, contexts, strict=True):
        key = (bool(warmup.constraints), id(warmup.tuning.bijector), *warmup.phases[:1])
        groups[*key, bool(warmup.awaiting_field)].append((warmup, context))
    for group in groups.values():
        first = group[0][0]
        if first.awaiting_field:
            waiting, own = zip(*group, strict=True)
            _find_field(waiting, own, len(group) == len(warmups))
            continue
        has_draws = all(len(warmup.recorder) > 1 for warmup, _ in group)
        if first.phases and first.phases[0].name != "search" and has_draws:
            _learn(*zip(*group, strict=True))
        start = max(warmup.draw for warmup, _ in group)
        searching = any(warmup.is_searching for warmup, _ in group)
        has_field = all(warmup.tuning.has_round_field for warmup, _ in group)
        for warmup, context in group:
            warmup.next_phase(context, start, len(group), searching, has_field)


def _find_field(
    warmups: Sequence[Warmup], contexts: Sequence[WarmupContext], are_all: bool
) -> None:
    """Put the chains in the coordinates of a field, if there is one and they `are_all` waiting."""
    waiting = [each for warmup in warmups if (each := warmup.awaiting_field)]
    old = warmups[0].tuning
    if are_all and (found := fields.find(contexts[0].target, old.bijector, waiting)):
        positions = [
            _carried(each, old, old._replace(bijector=found.bijector)) for each in contexts
        ]
        if all(positions):
            for warmup, field, context in zip(warmups, found.initialisers, contexts, strict=True):
                warmup.start_field(field, found.bijector, found.has_neck, context.position)
            _move(contexts, positions)
            return
    keeps_field = fields.is_borne_out(waiting)
    for warmup, context in zip(warmups, contexts, strict=True):
        warmup.resume(context, keeps_field)


def _move(contexts: Sequence[WarmupContext], positions: Sequence[Position | None]) -> None:
    for context, position in zip(contexts, filter(None, positions), strict=True):
        context.position.x = position.x
        context.position.values = position.values


def _learn(warmups: Sequence[Warmup], contexts: Sequence[WarmupContext]) -> None:
    first = warmups[0]
    problem = warmups[0].problem(contexts[0].target)
    phase = first.phases[0].name
    periods = problem.target.facts.periods
    window = pooled([warmup.recorder for warmup in warmups], periods, first.draw, phase)
    tunings = [warmup.tuning for warmup in warmups]
    are_apart = _are_apart(window, tunings[0].watched.size, periods)
    unmapped = cache(partial(window.recast, tunings[0].bijector, None))
    window = window._replace(unmapped=unmapped)
    for adapter in (each for each in schedule.ADAPTERS if phase in each.phases):
        proposed = adapter.adapt(window, tunings, problem)
        positions = list(map(_carried, contexts, tunings, proposed))
        new = proposed[0].bijector
        recast_window = window if new is tunings[0].bijector else unmapped().recast(None, new)
        if all(positions) and all(recast_window.lengths):
            tunings = proposed
            window = recast_window
            _move(contexts, positions)
    for warmup, tuning in zip(warmups, tunings, strict=True):
        warmup.tuning = tuning
    if phase in schedule.WINDOW_ENDS and first.searches:
        watches = [warmup.modes for warmup in warmups]
        for watch in watches:
            watch.compare(are_apart)
        top = window.values[:, 0].max()
        modes.review(watches, contexts, unmapped(), top, tunings[0], problem)
        locks.review(
            [warmup.locks for warmup in warmups], contexts, first.draw, tunings[0], problem
        )


def _are_apart(window: Window, n_watched: int, periods: Array) -> bool:
    """Whether the chains disagree on a coordinate, on ℓ or on a discrete entry."""
    x = mixing.unwrapped(window.x, periods)
    traces = (np.vstack([each.trace for each in own]) for own in window.batches)
    others = [np.delete(each, np.s_[1 : 1 + n_watched], axis=1) for each in traces]
    return mixing.are_apart([x[rows] for rows in window.rows_by_chain()]) or mixing.are_apart(
        others
    )


def _carried(context: WarmupContext, old: Tuning, new: Tuning) -> Position | None:
    """The position as the `new` tuning has it, unless it is not finite there."""
    position = context.position
    x, values = position.x, position.values
    if new.bijector is not old.bijector:
        (x,), (values,) = recast(x[None], values[None], old.bijector, new.bijector)
    elif new.projection is not old.projection:
        values = context.target.bind(new.projection, new.bijector).evaluate(x)
    else:
        return position
    known = 1 if np.isnan(position.values[-1]) else None  # An arc leaves no gradient.
    finite = np.isfinite(x).all() and np.isfinite(values[:known]).all()
    return Position(x.copy(), values.copy(), position.direction) if finite else None
