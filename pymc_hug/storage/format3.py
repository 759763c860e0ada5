"""The reader of the chains' state in stored format 3, which went by position. It must not change.

A chain has a vector of floats for each of the `PARTS`, and each vector holds a list of arrays: how
many there are, the size of each, and then their entries.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_hug.adaptation.settings import Frozen
from pymc_hug.core.arrays import Array
from pymc_hug.core.bijector import Bijector, Tape
from pymc_hug.core.metric import Metric
from pymc_hug.core.projection import NOTHING, Pattern, Projection
from pymc_hug.core.request import Request
from pymc_hug.core.state import Manifold, Position
from pymc_hug.engine.snapshot import RandomState, Snapshot
from pymc_hug.engine.statistics import WarmupSummary
from pymc_hug.kernels.moves import Settings
from pymc_hug.kernels.records import Kernel

PARTS = ("settings", "metric", "bijector", "constraints", "position", "random_state", "checksum")


_WORDS = 4  # Words of 32 bits, for each integer in a generator's state.


_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
# The fields of each record in their order, with their types.
_SETTINGS: dict[str, type] = {
    **{"step_size": float, "n_bounces": int, "hop_scale": float, "hop_ratio": float},
    **{"n_hops": int, "n_cycles": int, "jitter": float, "squeeze": float, "order": int},
    **{"n_leaps": int, "n_sweeps": int, "delayed_rejection": bool},
}
_SUMMARY: dict[str, type] = {
    **{"capped": bool, "other_mode": bool, "tuning_id": int, "n_reparameterized": int},
    **{"n_uncovered": int, "rank": int, "locked": bool, "label_copies": bool},
}
_REQUEST = (
    *("step_size", "n_bounces", "hop_scale", "hop_ratio", "n_hops", "n_cycles", "target_accept"),
    *("jitter", "squeeze", "order", "metric", "reparameterize", "rank", "noise", "n_leaps", "init"),
    *("budget", "bijector_variables", "draw_cost"),
)


def request_values(request: Request) -> list[object]:
    """What a checkpoint of this format digested, to know the step that it was made with."""
    values = [getattr(request, name) for name in _REQUEST]
    return values if request.delayed_rejection is None else [*values, request.delayed_rejection]


def snapshots(arrays: Mapping[str, Array]) -> list[Snapshot | None]:
    """A snapshot for each row of the `arrays`, in which short rows end in NaN."""
    if not set(PARTS) <= set(arrays):
        return []
    rows = zip(*(map(_unpadded, arrays[name]) for name in PARTS), strict=True)
    return [_from_vectors(dict(zip(PARTS, row, strict=True))) for row in rows]


def _unpadded(row: Array) -> Array:
    return row[: np.flatnonzero(~np.isnan(row)).max(initial=-1) + 1]


def _named(types: Mapping[str, type], values: Array) -> dict[str, Any]:
    """The values by the names of their fields. The last are absent from the earliest files."""
    return {name: kind(value) for (name, kind), value in zip(types.items(), values, strict=False)}


def _from_vectors(vectors: Mapping[str, Array]) -> Snapshot | None:
    """One chain's snapshot, or None if it is damaged, since the kernels trust its indices."""
    *parts, checksum = (vectors[name] for name in PARTS)
    if not np.array_equal(checksum, _checksum(parts)):
        return None
    (settings, summary), metric, programs, constraints, place, words = map(_unpacked, parts)
    bijector = None
    manifold = None
    projection = NOTHING
    if programs:
        tapes = [array.astype(np.uint32) for array in programs[1:]]
        forward, inverse = (
            Tape(runs.reshape(-1, 3), code.reshape(-1, 3), outputs)
            for runs, code, outputs in (tapes[:3], tapes[3:])
        )
        bijector = Bijector(programs[0], forward, inverse)
    if constraints:
        noise = constraints.pop(0).reshape(2, -1)
        seeds = constraints.pop(4)
        starts, columns, band, scales, picks, entries, form = (
            array.astype(np.int64) for array in constraints
        )
        pattern = Pattern(starts, columns, int(band[0]))
        seeds = seeds.reshape(form[1:])
        manifold = Manifold(noise, *pattern, scales)
        projection = Projection(seeds, picks, entries, pattern, bool(form[0]))
    scale, directions, stretch = metric
    whitening = Metric(scale, directions.reshape(-1, scale.size), stretch)
    kernel = Kernel(Settings(**_named(_SETTINGS, settings)), whitening, manifold)
    found = WarmupSummary(**_named(_SUMMARY, summary))
    state = getattr(np.random, _GENERATORS[int(words[0][0])])(0).state
    divergences, still, behind = map(int, place[3])
    return Snapshot(
        Frozen(kernel, bijector, projection, found.capped),
        found,
        Position(place[0], place[1], place[2], place[4].reshape(3, -1)[:2]),
        _filled(state, iter(words[1:])),
        divergences,
        still,
        behind,
    )


def _unpacked(vector: Array) -> list[Array]:
    sizes = vector[1 : 1 + int(vector[0])].astype(int)
    return [part.copy() for part in np.split(vector[1 + sizes.size :], np.cumsum(sizes))[:-1]]


def _checksum(parts: Sequence[Array]) -> Array:
    return np.array([zlib.crc32(np.ascontiguousarray(part, "<f8").data) for part in parts], float)


def _filled(state: RandomState, words: Iterator[Array]) -> RandomState:
    """A `state` of the same generator, with the numbers in `words`."""
    for name, value in sorted(state.items()):
        if isinstance(value, dict):
            _filled(value, words)
        elif not isinstance(value, str):
            rows = next(words).astype("<u4").reshape(-1, _WORDS)
            numbers = [int.from_bytes(row.tobytes(), "little") for row in rows]
            state[name] = np.array(numbers, value.dtype) if np.ndim(value) else numbers[0]
    return state
