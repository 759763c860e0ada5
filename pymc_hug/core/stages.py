"""A tape in two stages: what depends only on the inputs of its factorisations, and the rest.

While a chain holds those few inputs still, the first stage need not be run again.
"""

import weakref
from typing import NamedTuple

import numpy as np

from pymc_hug.core import costs
from pymc_hug.core.arrays import Array, Indices, Mask
from pymc_hug.core.bijector import Bijector, Tape

MOST_HELD = 12  # A move in more coordinates needs their gradient.


class Stages(NamedTuple):
    """The `tape` gives what the original does. Its first stage has its first runs and results."""

    held: Indices  # the inputs of the first stage
    tape: Tape
    n_runs: int
    first_moving: int  # the first register after its results
    held_cost: float  # in nanoseconds, of the first stage
    moving_cost: float


_known: dict[int, Stages | None] = {}  # by the identity of a tape's code, for as long as it lives


def stages_of(bijector: Bijector | None) -> Stages | None:
    return stages(bijector.forward, bijector.constants) if bijector else None


def stages(program: Tape, constants: Array) -> Stages | None:
    """The stages, if the tape has a factorisation that depends on only a few inputs."""
    if not program.has_routines:
        return None
    if (key := id(program.code)) not in _known:
        _known[key] = _find(program, constants)
        weakref.finalize(program.code, _known.pop, key, None)
    return _known[key]


def _find(program: Tape, constants: Array) -> Stages | None:
    d = program.outputs.size - 1
    runs = [(op, program.code[start:stop]) for op, start, stop in program.runs.tolist()]
    needed = np.zeros(program.size(d, constants), bool)
    for operation, code in reversed(runs):
        needed[code[_whole(operation, needed[code[:, 0]] | (operation >= costs.FACTOR))]] = True
    if (held := np.flatnonzero(needed[1 : 1 + d])).size > MOST_HELD:
        return None
    moving = np.zeros_like(needed)
    moving[1 : 1 + d] = ~needed[1 : 1 + d]
    for operation, code in runs:
        moving[code[_whole(operation, moving[code].any(axis=1)), 0]] = True
    moving[: 1 + d] = False
    names = np.argsort(np.argsort(moving, kind="stable")).astype(np.uint32)
    first, second = (
        [(op, part) for op, code in runs if (part := code[moving[code[:, 0]] == stage]).size]
        for stage in (False, True)
    )
    operations, codes = zip(*first, *second, strict=True)
    stops = np.cumsum([0, *map(len, codes)])
    table = np.column_stack([operations, stops[:-1], stops[1:]]).astype(np.uint32)
    staged = Tape(table, names[np.concatenate(codes)], names[program.outputs])
    each = (staged._replace(runs=part).cost() for part in np.split(table, [len(first)]))
    return Stages(held, staged, len(first), int((~moving).sum()), *each)


def _whole(operation: int, chosen: Mask) -> Mask:
    """The instructions of a routine go together."""
    return chosen | chosen.any() if operation >= costs.SUBSTITUTE else chosen
