"""A frozen kernel as arguments for a new step."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from pymc_hug.adaptation.settings import Frozen
from pymc_hug.constraints.mass import links_of
from pymc_hug.core.request import FixedSurrogate
from pymc_hug.storage import bijectors

Tuned = dict[str, Any]  # numbers, strings, arrays, and dictionaries of arrays

_LARGEST_IDENTITY = 256  # Following all of more constraints is told by their number.


def as_arguments(frozen: Frozen, variables: Sequence[tuple[str, int]]) -> Tuned:
    (settings, metric, manifold, centre, *_), bijector, projection, _ = frozen
    noise = manifold.noise if manifold else np.empty((2, 0))
    rank: Any = projection.seeds
    if manifold and not projection.combined:
        noise = noise[:, np.argsort(projection.rows())]
        rank = np.eye(projection.rank) if projection.rank <= _LARGEST_IDENTITY else projection.rank
    links = {"links": links_of(manifold)} if manifold and manifold.places.size else {}
    arcs = {name: getattr(settings, name) for name in FixedSurrogate._fields[1:]}
    return asdict(settings) | {
        "surrogate": centre is not None and {"centre": centre, **arcs},
        "metric": metric._asdict() | links,
        "reparameterize": bijectors.as_arrays(bijector, variables) if bijector else "none",
        "noise": noise,
        "rank": rank,
    }
