"""A frozen kernel as arguments for a new step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_hug.adaptation.tuning import Frozen
from pymc_hug.maps import stored

_LARGEST_IDENTITY = 256  # Following all of more constraints is told by their number.


def as_arguments(frozen: Frozen, variables: Sequence[tuple[str, int]]) -> dict[str, Any]:
    (settings, metric, manifold), mapping, view, _ = frozen
    noise = manifold.noise if manifold else np.empty((2, 0))
    rank: Any = view.seeds
    if manifold and not view.combined:
        noise = noise[:, np.argsort(view.rows())]
        rank = np.eye(view.rank) if view.rank <= _LARGEST_IDENTITY else view.rank
    return settings._asdict() | {
        "metric": metric._asdict(),
        "reparameterize": stored.as_arrays(mapping, variables) if mapping else "none",
        "noise": noise,
        "rank": rank,
    }
